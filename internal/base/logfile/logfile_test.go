package logfile

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestFollowsThroughRotation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	w, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	padding := strings.Repeat(" ", maxSize/3)
	write := func(n int) { fmt.Fprintf(w, "%d%s\n", n, padding) }
	for n := range 5 {
		write(n)
	}
	ctx, cancel := context.WithCancel(t.Context())
	got := ""
	err = Tail(ctx, path, 2, true, func(line string) {
		got += strings.TrimSpace(line)
		switch got {
		case "34":
			write(5)
			write(6) // this one begins a new file
		case "3456":
			cancel()
		}
	})
	if got != "3456" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	files, _ := filepath.Glob(path + "*")
	for _, file := range files {
		if info, _ := os.Stat(file); info.Size() > maxSize || len(files) != 2 {
			t.Errorf("%s of %q has %d bytes", file, files, info.Size())
		}
	}
}
