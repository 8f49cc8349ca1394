package store

import (
	"database/sql"
	"errors"

	"github.com/hmeter/hmeter/internal/base/sqlite"
	"github.com/hmeter/hmeter/internal/query"
)

var errCheck = errors.New("its contents contradict each other")

func damaged(err error) bool {
	code := sqlite.Code(err)
	return code == sqlite.Corrupt || code == sqlite.NotADB || errors.Is(err, query.ErrSegment) || errors.Is(err, errCheck)
}

// temporary reports whether a read that failed may work later.
func temporary(err error) bool {
	code := sqlite.Code(err)
	return code == sqlite.Busy || code == sqlite.CantOpen || code == sqlite.IO
}

func transact(db *sql.DB, do func(*sql.Tx) error) error {
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // after Commit there is nothing to roll back
	if err := do(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// each calls scan for each row of a query.
func each(tx *sql.Tx, scan func(*sql.Rows) error, statement string, args ...any) error {
	rows, err := tx.Query(statement, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// statements prepares each statement of a transaction once.
type statements struct {
	tx       *sql.Tx
	prepared map[string]*sql.Stmt // closed with the transaction
}

func (s *statements) prepare(statement string) (*sql.Stmt, error) {
	if stmt := s.prepared[statement]; stmt != nil {
		return stmt, nil
	}
	if s.prepared == nil {
		s.prepared = map[string]*sql.Stmt{}
	}
	stmt, err := s.tx.Prepare(statement)
	s.prepared[statement] = stmt
	return stmt, err
}

func (s *statements) exec(statement string, args ...any) (sql.Result, error) {
	stmt, err := s.prepare(statement)
	if err != nil {
		return nil, err
	}
	return stmt.Exec(args...)
}

// find reads the one value that a query returns, if it returns any.
func (s *statements) find(dest any, statement string, args ...any) (found bool, err error) {
	stmt, err := s.prepare(statement)
	if err != nil {
		return false, err
	}
	if err = stmt.QueryRow(args...).Scan(dest); errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}
