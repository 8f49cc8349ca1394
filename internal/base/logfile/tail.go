package logfile

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
)

// Tail passes on the last n lines of a log, from both of its parts; all of them
// if n is 0. With follow it goes on with new ones until ctx ends.
func Tail(ctx context.Context, path string, n int, follow bool, line func(string)) error {
	older, _ := os.ReadFile(Previous(path)) // there may be none
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { f.Close() }()
	for text := older; ; n = 0 {
		// Check for rotation before reading, so that the old file's last lines are not missed.
		current, errCurrent := os.Stat(path)
		mine, errMine := f.Stat()
		more, err := io.ReadAll(f)
		if err := errors.Join(err, errMine); err != nil {
			return err
		}
		lines := bytes.Split(append(text, more...), []byte("\n"))
		lines, text = lines[:len(lines)-1], lines[len(lines)-1]
		if n > 0 {
			lines = lines[max(0, len(lines)-n):]
		}
		for _, l := range lines {
			line(string(l))
		}
		if !follow {
			return nil
		}
		if errCurrent == nil && !os.SameFile(current, mine) {
			next, err := os.Open(path)
			if err == nil {
				f.Close()
				f = next
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(200 * time.Millisecond):
		}
	}
}
