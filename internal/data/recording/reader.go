package recording

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/sqlite"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// maxWriteDelay is how long after a call's end its recording may still be on its way.
const maxWriteDelay = 500 * time.Millisecond

// A Reader looks up recordings, and needs no write access. It is not safe for
// concurrent use.
type Reader struct {
	path   string
	opened time.Time
	db     *sql.DB // nil if there is no database
	find   *sql.Stmt
}

// NewReader returns a reader, which the caller must close.
func NewReader(p paths.Paths) *Reader { return &Reader{path: File(p)} }

// Close closes the database. A later look-up opens it again.
func (r *Reader) Close() error {
	db := r.db
	r.db, r.opened = nil, (time.Time{})
	if db == nil {
		return nil
	}
	return db.Close()
}

// Load returns the traffic behind a record, or nil if it was not recorded or has
// been dropped. For a call that has only just ended, it waits a moment for the recorder.
func (r *Reader) Load(rec *store.Record) (*Call, error) { return r.load(rec, true) }

func (r *Reader) load(rec *store.Record, bodies bool) (*Call, error) {
	ended := rec.Time.Add(time.Duration(rec.DurationMS) * time.Millisecond)
	for {
		call, whole, err := r.read(rec.ID, bodies)
		if err != nil {
			return nil, fmt.Errorf("read the recording of %s in %s: %w", store.ShortID(rec.ID), r.path, err)
		}
		if age := time.Since(ended); whole || age < 0 || age > maxWriteDelay {
			return call, nil
		}
		time.Sleep(batchDelay)
		if r.db == nil {
			r.opened = time.Time{}
		}
	}
}

// open renews the connection each second, since the file may come, go or gain a writer.
func (r *Reader) open() error {
	if time.Since(r.opened) < time.Second {
		return nil
	}
	_ = r.Close() // it was only read
	if _, err := os.Stat(r.path); err != nil {
		if errors.Is(err, fs.ErrNotExist) {
			r.opened, err = time.Now(), nil
		}
		return err
	}
	db := sqlite.Reader(r.path)
	version, err := versionOf(db)
	if err == nil && version > 0 {
		r.find, err = db.Prepare(`SELECT side, head, iif(?, body, NULL) FROM piece WHERE id = ?`)
	}
	if err != nil || version == 0 {
		return errors.Join(err, db.Close())
	}
	r.db, r.opened = db, time.Now()
	return nil
}

func (r *Reader) read(id string, bodies bool) (_ *Call, whole bool, err error) {
	if err := r.open(); err != nil || r.db == nil {
		return nil, false, err
	}
	rows, err := r.find.Query(bodies, id)
	if err != nil {
		return nil, false, err
	}
	defer rows.Close()
	var call Call
	var found [2]bool
	for rows.Next() {
		var side wire.Side
		var head, body sql.RawBytes
		if err := rows.Scan(&side, &head, &body); err != nil {
			return nil, false, err
		}
		m := call.side(side)
		err = unpackHead(head, m)
		if err == nil && bodies {
			m.Body, err = decompress(body)
		}
		if err != nil {
			return nil, false, err
		}
		found[min(side, wire.Server)] = true
	}
	if !found[wire.Client] {
		return nil, false, rows.Err()
	}
	return &call, found[wire.Server], rows.Err()
}

func (c *Call) side(s wire.Side) *Message {
	if s == wire.Client {
		return &c.Request
	}
	return &c.Response
}
