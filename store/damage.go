package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/query"
)

const (
	damagedInfix = ".damaged-"
	// salvagePrefix and the end of a damaged file's name make the key of a
	// setting: the last change that was copied from that file.
	salvagePrefix = "salvage/"
)

// SetAside returns the damaged databases that lie beside this one.
func (r *Reader) SetAside() []string {
	var paths []string
	for _, path := range siblings(r.path, damagedInfix) {
		if !strings.HasSuffix(path, "-wal") && !strings.HasSuffix(path, "-shm") {
			paths = append(paths, path)
		}
	}
	return paths
}

// Check reads the whole database, and sets it aside if it is damaged. A writer
// otherwise notices only damage to the pages that it uses.
func (w *Writer) Check(ctx context.Context) error {
	checked, err := os.Stat(w.path)
	if err != nil {
		return err
	}
	err = w.view(ctx, func(tx *sql.Tx) error {
		var verdict string
		err := tx.QueryRowContext(ctx, "PRAGMA quick_check(1)").Scan(&verdict)
		if err == nil && verdict != "ok" {
			err = errCheck
		}
		return err
	})
	// The first reads the outlines, and the second the segments.
	for _, where := range []map[query.Dim][]string{nil, {query.Run: {""}}} {
		if err == nil {
			_, err = query.Sum(ctx, w, query.Query{Filter: query.Filter{Where: where}, Latency: true})
		}
	}
	if !damaged(err) {
		return err
	}
	w.connMu.Lock()
	defer w.connMu.Unlock()
	if w.closed || !os.SameFile(checked, w.conn.file) {
		return nil
	}
	return w.setAside()
}

// setAside renames the database with its log, unless another writer was first,
// and begins a new one. It needs connMu.
func (w *Writer) setAside() error {
	if gone, _ := moved(w.path, w.conn.file); gone {
		w.conn.close()
		return nil
	}
	stamp := w.now().UTC().Format("20060102T150405")
	name := stamp
	for n := 2; ; n++ {
		if _, err := os.Lstat(w.path + damagedInfix + name); err != nil {
			break
		}
		name = fmt.Sprintf("%s.%d", stamp, n)
	}
	aside := w.path + damagedInfix + name
	for _, suffix := range []string{"-wal", "-shm", ""} {
		if err := os.Rename(w.path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	w.conn.close() // only now: SQLite leaves a file that has moved untouched
	w.mu.Lock()
	w.health.SetAside = aside
	w.mu.Unlock()
	defer signal(w.salvage)
	w.conn.seq = max(w.conn.seq, time.Now().UnixMicro()) // above the numbers of the records to be copied
	return w.conn.write(func(b *batch) error { return b.set(salvagePrefix+name, "0") })
}

// runSalvage copies what can be read of damaged databases into the new one. What
// an error or a restart interrupts, the next writer takes up.
func (w *Writer) runSalvage(ctx context.Context) {
	for {
		if len(w.SetAside()) > 0 {
			pending, _ := w.Settings(ctx, salvagePrefix)
			for key, value := range pending {
				after, _ := strconv.ParseInt(value, 10, 64)
				if w.salvageFrom(ctx, key, after) != nil {
					break
				}
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-w.salvage:
		}
	}
}

func (w *Writer) salvageFrom(ctx context.Context, key string, after int64) error {
	old := NewReader(w.path + damagedInfix + strings.TrimPrefix(key, salvagePrefix))
	if after == 0 {
		settings, _ := old.Settings(ctx, "") // those that were read before any fault
		err := w.write(func(b *batch) (err error) {
			for key, value := range settings {
				// A sink has to find its place in the new database.
				if err == nil && !strings.HasPrefix(key, cursorPrefix) {
					_, err = b.exec("INSERT OR IGNORE INTO settings VALUES (?, ?)", key, value)
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	for {
		changes, readErr := old.Changes(ctx, after, maxPage)
		if err := ctx.Err(); err != nil {
			return err
		}
		if temporary(readErr) {
			return readErr // skip no record because of it
		}
		if len(changes) == 0 && readErr == nil {
			break
		}
		if len(changes) == 0 || changes[len(changes)-1].Seq <= after {
			next, found, err := old.nextReadable(ctx, after)
			if err != nil {
				return err
			}
			if !found {
				break
			}
			after = next
			continue
		}
		after = changes[len(changes)-1].Seq
		err := w.write(func(b *batch) error {
			for _, c := range changes {
				if err := b.putSalvaged(&c); err != nil {
					return err
				}
			}
			return b.set(key, strconv.FormatInt(after, 10))
		})
		if err != nil {
			return err
		}
	}
	return w.Set(key, "")
}
