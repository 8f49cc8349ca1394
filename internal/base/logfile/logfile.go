// Package logfile is a log that keeps its size in bounds.
package logfile

import (
	"os"
	"runtime/debug"
	"sync"
)

// maxSize is the size at which the log moves to Previous.
const maxSize = 4 << 20

// Previous returns the name of the older part of a log.
func Previous(path string) string { return path + ".1" }

// A Writer appends to a log. Several processes may share one log.
type Writer struct {
	path string

	mu   sync.Mutex
	file *os.File
}

// Open opens the log, and has a crash of this process written to it too.
func Open(path string) (*Writer, error) {
	w := &Writer{path: path}
	return w, w.open()
}

func (w *Writer) open() error {
	f, err := os.OpenFile(w.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	w.file.Close()
	w.file = f
	return debug.SetCrashOutput(f, debug.CrashOptions{})
}

func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if mine, err := w.file.Stat(); err == nil && mine.Size()+int64(len(p)) > maxSize {
		// Another process may have moved it already.
		if current, err := os.Stat(w.path); err == nil && os.SameFile(mine, current) {
			if err := os.Rename(w.path, Previous(w.path)); err != nil {
				return 0, err
			}
		}
		if err := w.open(); err != nil {
			return 0, err
		}
	}
	return w.file.Write(p)
}

// Close closes the log.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.file.Close()
}
