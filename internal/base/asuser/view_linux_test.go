package asuser

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/internal/lab/labtest"
)

var guest = User{UID: 4001, GID: 4001, Groups: []int{4500}}

func read(u User, root, path string) (string, error) {
	data, err := WithView(u, root, path, func(v View) ([]byte, error) { return v.ReadFile(path, 1024) })
	return string(data), err
}

func TestReadsOnlyWhatTheUserCould(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		l.Sh(`mkdir -p /run/t/closed /run/t/jail/etc; cd /run/t; chmod 700 closed
			echo open >open; echo team >team; echo secret >secret; echo secret >closed/file; echo secret >wheel
			chmod 600 secret; chgrp 4500 team; chmod 640 team wheel
			ln -s secret link; ln -s /dev/zero device; ln -s loop loop; mkfifo fifo; head -c 1025 /dev/zero >large
			echo inner >jail/etc/hosts; ln -s /etc/hosts jail/absolute; ln -s ../../../etc/hosts jail/upward`)
		held, err := os.Open("/run/t/closed/file")
		if err != nil {
			t.Fatal(err)
		}
		defer held.Close()
		for _, c := range []struct {
			root, path, want string
			err              error
		}{
			{path: "/run/t/open", want: "open\n"},
			{path: "/run/t/team", want: "team\n"},
			{path: "/run/t/wheel", err: fs.ErrPermission},
			{path: "/run/t/link", err: fs.ErrPermission},
			{path: "/run/t/closed/file", err: fs.ErrPermission},
			{path: fmt.Sprint("/proc/self/fd/", held.Fd()), err: unix.ELOOP},
			{path: "/proc/self/maps", want: ""},
			{path: "/run/t/fifo", err: ErrNotRegular},
			{path: "/run/t/device", err: ErrNotRegular},
			{path: "/run/t", err: ErrNotRegular},
			{path: "/run/t/loop", err: unix.ELOOP},
			{root: "/run/t/jail", path: "/absolute", want: "inner\n"},
			{root: "/run/t/jail", path: "/upward", want: "inner\n"},
		} {
			if got, err := read(guest, c.root, c.path); got != c.want || !errors.Is(err, c.err) {
				t.Errorf("%s: %q, %v; want %q, %v", c.path, got, err, c.want, c.err)
			}
		}
		if got, err := read(guest, "", "/run/t/large"); err == nil {
			t.Errorf("read %d bytes past the limit", len(got))
		}
		if _, err := read(User{UID: -1, GID: -1}, "", "/run/t/secret"); err == nil {
			t.Error("an unknown user read as root")
		}

		// The identity must reach no other goroutine, during a call or after it.
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 100 {
					_, denied := read(guest, "", "/run/t/secret")
					if _, err := os.ReadFile("/run/t/closed/file"); err != nil || denied == nil {
						t.Errorf("root: %v; guest: %v", err, denied)
					}
				}
			})
		}
		wg.Wait()
	})
}

func TestHungMount(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		// A FUSE mount whose server never answers.
		server, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			labtest.Unsupported(t, "no FUSE: "+err.Error())
		}
		defer unix.Close(server)
		l.Sh("mkdir /run/hung")
		if err := unix.Mount("hung", "/run/hung", "fuse", 0, fmt.Sprintf("fd=%d,rootmode=40755,user_id=0,group_id=0,allow_other", server)); err != nil {
			t.Fatal(err)
		}
		impatient(t)
		for range 100 {
			if _, err := read(guest, "", "/run/hung/file"); !errors.Is(err, ErrStuck) {
				t.Fatalf("got %v", err)
			}
		}
		timeout = time.Minute
		if _, err := read(guest, "", "/etc/hosts"); err != nil {
			t.Fatalf("other files of the user: %v", err)
		}
	})
}
