//go:build cgo

package sqlite

import (
	"errors"

	"github.com/mattn/go-sqlite3"
)

// Code returns SQLite's primary result code in err, or 0.
func Code(err error) int {
	e, _ := errors.AsType[sqlite3.Error](err)
	return int(e.Code)
}
