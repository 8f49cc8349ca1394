// Package sqlite opens databases that root writes and that the owner reads
// without write access to the files or their folder.
package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strconv"

	"github.com/mattn/go-sqlite3"
	"golang.org/x/sys/unix"
)

// The results of [Code] that callers tell apart.
const (
	Busy     = 5
	ReadOnly = 8
	IO       = 10
	Corrupt  = 11
	Full     = 13
	CantOpen = 14
	Protocol = 15
	NotADB   = 26
)

// FileMode lets the owner read; it is the folder that keeps other users out.
// SQLite gives the -wal and -shm files the mode of the database.
const FileMode = 0o644

// Create makes an empty database unless there is one, and sets the mode of its files.
func Create(path string) (fs.FileInfo, error) {
	// Closing a descriptor of an existing database would drop this process's locks on it.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, FileMode)
	if err == nil {
		err = errors.Join(f.Close(), removeIfThere(path+"-wal"), removeIfThere(path+"-shm")) // of a deleted database
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	for _, name := range []string{path, path + "-wal", path + "-shm"} { // a copy may have any mode
		if info, err := os.Stat(name); err == nil && info.Mode().Perm() != FileMode {
			if err := os.Chmod(name, FileMode); err != nil {
				return nil, err
			}
		}
	}
	return os.Stat(path)
}

func removeIfThere(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Writer returns one connection to a database that [Create] has made. It is in
// WAL mode, its transactions take the write lock at once and wait a second for
// it, and `PRAGMA incremental_vacuum` works.
func Writer(path string) (*sql.DB, error) {
	db := file(path, "mode=rw&_busy_timeout=1000&_txlock=immediate&_mutex=no&_sync=NORMAL&_cache_size=-1024").open()
	setup := "PRAGMA journal_size_limit = 8388608"
	if info, err := os.Stat(path); err == nil && info.Size() == 0 {
		setup += "; PRAGMA auto_vacuum = INCREMENTAL"
	}
	var mode string
	_, err := db.Exec(setup)
	if err == nil {
		err = db.QueryRow("PRAGMA journal_mode = WAL").Scan(&mode)
	}
	if err == nil && mode != "wal" {
		err = errors.New("its file system does not support SQLite's write-ahead log; choose a local folder with --data-dir")
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// Reader returns one read-only connection. Close it soon: it does not notice
// when a database without a log gains a writer.
func Reader(path string) *sql.DB { return file(path, readOptions(path)).open() }

// DamagedReader is like [Reader], and also reads a file that has been cut short.
func DamagedReader(path string) (*sql.DB, error) {
	// With writable_schema, SQLite believes the size of the file and not that in its header.
	// The driver reads a main database before it sets that, so this one is attached.
	db := Memory()
	var version int
	_, err := db.Exec("PRAGMA writable_schema = ON; ATTACH ? AS damaged", string(file(path, readOptions(path))))
	if err == nil {
		err = db.QueryRow("PRAGMA damaged.user_version").Scan(&version)
	}
	if err == nil {
		_, err = db.Exec("PRAGMA main.user_version = " + strconv.Itoa(version))
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func readOptions(path string) string {
	const always = "mode=ro&_mutex=no"
	switch {
	case missing(path + "-wal"):
		// Another tool has removed the log, or this is a copy. Then no one is
		// writing, and SQLite must not try to make a log.
		return always + "&immutable=1"
	case missing(path+"-shm") && unix.Access(filepath.Dir(path), unix.W_OK) != nil:
		// A copy with its log, whose index this user cannot make. In exclusive mode
		// SQLite builds that in memory, and this VFS spares it the write lock.
		return always + "&vfs=unix-none&_locking_mode=EXCLUSIVE"
	}
	return always + "&_busy_timeout=3000"
}

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// Memory returns an empty database that lasts until it is closed.
func Memory() *sql.DB { return memory.open() }

// A connector is a data source name.
type connector string

const memory connector = ":memory:"

func file(path, options string) connector {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return connector((&url.URL{Scheme: "file", Path: path, RawQuery: options}).String())
}

func (c connector) open() *sql.DB {
	db := sql.OpenDB(c)
	db.SetMaxOpenConns(1)
	return db
}

func (connector) Driver() driver.Driver { return &sqlite3.SQLiteDriver{} }

func (c connector) Connect(context.Context) (driver.Conn, error) {
	conn, err := c.Driver().Open(string(c))
	if err != nil {
		return nil, err
	}
	// Someone who cannot write to the folder can read a WAL database only while
	// the -wal and -shm files exist, so they must outlast the last connection.
	const persistWAL = 10 // SQLITE_FCNTL_PERSIST_WAL
	if control, ok := conn.(interface{ SetFileControlInt(string, int, int) error }); ok && c != memory {
		if err := control.SetFileControlInt("main", persistWAL, 1); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return conn, nil
}
