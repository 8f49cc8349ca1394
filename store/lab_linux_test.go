package store_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/store"
)

// openFolder returns a folder of root's that every user can read.
func openFolder(t *testing.T) string {
	dir := t.TempDir()
	check(t, errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Dir(dir), 0o755)))
	return dir
}

func TestAnotherUserReadsWithoutWriteAccess(t *testing.T) {
	labtest.Run(t, func(t *testing.T, _ *labtest.Lab) {
		program, dir := filepath.Join(openFolder(t), "reader"), openFolder(t)
		check(t, os.WriteFile(program, must(os.ReadFile("/proc/self/exe")), 0o755))
		path := filepath.Join(dir, "hmeter.db")
		expect := func(when, want string) {
			t.Helper()
			cmd := as(t, "reader", program, path)
			cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 4242, Gid: 4242}}
			if out, err := cmd.CombinedOutput(); !strings.Contains(string(out), want) {
				t.Fatalf("%s: %s (%v), want %s", when, out, err, want)
			}
		}
		expect("before there is a database", "0 partial, some reported: false")
		kill := startWriter(t, path)
		for range 10 {
			expect("under load", "0 partial, some reported: true")
		}
		kill()
		expect("after kill -9", "1 partial, some reported: true")
		w := storetest.Open(t, path)
		expect("beside an idle writer", "1 partial, some reported: true")
		check(t, w.Close())
		expect("after a clean end", "1 partial, some reported: true")
		total(t, w.Reader)
		expect("after root has read", "1 partial, some reported: true")
		other := rawSQL(t, path)
		must(other.Exec("SELECT count(*) FROM records"))
		check(t, other.Close())
		expect("after another tool removed the log", "1 partial, some reported: true")
		check(t, os.Chmod(dir, 0o700))
		expect("shut out", "permission denied; run this as the user who started hmeter")
	})
}

func TestRecordsWaitWhileTheDiskIsFull(t *testing.T) {
	labtest.Run(t, func(t *testing.T, _ *labtest.Lab) {
		dir := t.TempDir()
		check(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=8m"))
		t.Cleanup(func() { check(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
		path, filler := filepath.Join(dir, "hmeter.db"), filepath.Join(dir, "filler")
		records := generate(900)
		// The disk fills before there is a database, under a writer, and before a restart.
		var w *store.Writer
		for round := range 3 {
			if round == 2 {
				check(t, w.Close())
			}
			if err := os.WriteFile(filler, make([]byte, 9<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("filling the disk: %v", err)
			}
			if round != 1 {
				w = storetest.Open(t, path)
			}
			for _, r := range records[300*round:][:300] {
				w.Put(r)
			}
			eventually(t, "it says so", func() bool { return strings.Contains(w.Health().Problem, "free some space") })
			if got := total(t, w.Reader).Calls; got != int64(300*round) || w.Health().Waiting != 300 {
				t.Fatalf("round %d: %d records; health %+v", round, got, w.Health())
			}
			check(t, os.Remove(filler))
			eventually(t, "it recovers", func() bool { return w.Health() == store.Health{} })
		}
		if got := total(t, w.Reader).Calls; got != 900 {
			t.Errorf("%d records", got)
		}
	})
}
