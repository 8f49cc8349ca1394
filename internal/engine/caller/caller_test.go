package caller

import (
	"bufio"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/control"
)

var me = control.Peer{UID: os.Getuid()}

// family starts a process, its child and its grandchild in the repository "shop".
func family(t *testing.T) (r *Registry, parent, child, grandchild int) {
	dir := filepath.Join(t.TempDir(), "shop")
	cmd := exec.Command("sh", "-c", `git init -q "$0" && cd "$0"; sh -c 'sleep 3600 & echo $$ $!; wait' & wait`, dir)
	cmd.Env, cmd.SysProcAttr = []string{"PATH=" + os.Getenv("PATH")}, &syscall.SysProcAttr{Setpgid: true}
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait() // it was killed
	})
	if _, err := fmt.Fscan(bufio.NewReader(out), &child, &grandchild); err != nil {
		t.Fatal(err)
	}
	p := paths.Paths{Data: t.TempDir()}
	return NewRegistry(p, new(config.Config).ProjectFinder(p), slog.New(slog.DiscardHandler)), cmd.Process.Pid, child, grandchild
}

func attach(t *testing.T, r *Registry, req control.AttachRequest) *Attachment {
	t.Helper()
	if _, _, err := r.Attach(me, req); err != nil {
		t.Fatal(err)
	}
	a, err := r.RootedAt(req.PID)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestAttachmentsNest(t *testing.T) {
	r, parent, child, grandchild := family(t)
	want := func(projects string) {
		t.Helper()
		var got []string
		for _, pid := range []int{parent, child, grandchild} {
			o := r.Origin(Lookup(capture.Client{PID: pid}))()
			got = append(got, o.Project+o.Run)
		}
		if strings.Join(got, " ") != projects {
			t.Fatalf("got %q, want %q", got, projects)
		}
	}
	want("shop shop shop")
	attach(t, r, control.AttachRequest{PID: child, Project: "inner"})
	want("shop inner inner")
	attach(t, r, control.AttachRequest{PID: parent, Project: "outer", Run: "1"})
	want("outer1 inner inner")
	if err := r.Detach(me, grandchild); err == nil || !strings.Contains(err.Error(), "as a child of") {
		t.Errorf("detaching a member: %v", err)
	}
	attach(t, r, control.AttachRequest{PID: grandchild, Run: "2"})
	want("outer1 inner inner2")
	if err := r.Detach(me, grandchild); err != nil {
		t.Fatal(err)
	}
	want("outer1 inner inner")
}

func TestOnlyItsUserAttachesAProcess(t *testing.T) {
	r, parent, _, _ := family(t)
	stranger := control.Peer{UID: os.Getuid() + 1}
	if _, _, err := r.Attach(stranger, control.AttachRequest{PID: parent}); err == nil || !strings.Contains(err.Error(), "belongs to") {
		t.Errorf("another user: %v", err)
	}
	if _, _, err := r.Attach(me, control.AttachRequest{PID: os.Getpid()}); err == nil || !strings.Contains(err.Error(), "daemon") {
		t.Errorf("the daemon itself: %v", err)
	}
	if len(r.Living()) != 0 {
		t.Error("something is attached")
	}
}

func TestATableFollowsItsAttachments(t *testing.T) {
	r, parent, child, grandchild := family(t)
	var table Table[int]
	table.Put(r, attach(t, r, control.AttachRequest{PID: parent}), new(1))
	table.Put(r, attach(t, r, control.AttachRequest{PID: child}), new(2))
	again := attach(t, r, control.AttachRequest{PID: child, Project: "renamed"})
	if got := table.Around(r.Covering(Lookup(capture.Client{PID: grandchild}))); len(got) != 2 || *got[0] != 2 || *got[1] != 1 {
		t.Errorf("got %v", got)
	}
	if err := r.Detach(me, child); err != nil {
		t.Fatal(err)
	}
	table.Put(r, attach(t, r, control.AttachRequest{PID: grandchild}), new(3))
	if table.Get(again) != nil || len(table.values) != 2 {
		t.Errorf("the table still has %v", table.values)
	}
}

type tracker map[uint32][]int

func (tr tracker) Track(tag uint32, pids []int) error { tr[tag] = append(tr[tag], pids...); return nil }
func (tr tracker) Untrack(tag uint32) error           { delete(tr, tag); return nil }

func TestANewBackendLearnsTheAttachments(t *testing.T) {
	r, parent, child, grandchild := family(t)
	a, tr := attach(t, r, control.AttachRequest{PID: parent}), tracker{}
	if err := r.SetTracker(tr); err != nil || !slices.Equal(tr[a.tag], []int{parent, child, grandchild}) {
		t.Fatalf("tracked %v, %v", tr, err)
	}
	if r.Covering(&Caller{Client: capture.Client{Tag: a.tag}}) != a {
		t.Error("a process that has exited is not known by its tag")
	}
	if err := r.Detach(me, parent); err != nil || len(tr) != 0 {
		t.Errorf("after the detach: %v, %v", tr, err)
	}
}
