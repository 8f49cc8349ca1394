package attribution

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// A puppet is a shell that runs what it is told.
type puppet struct {
	*exec.Cmd
	t   testing.TB
	in  io.WriteCloser
	out *bufio.Reader
}

func startPuppet(t testing.TB, argv ...string) *puppet {
	t.Helper()
	p := &puppet{Cmd: exec.Command(argv[0], argv[1:]...), t: t}
	p.in, _ = p.StdinPipe()
	out, _ := p.StdoutPipe()
	p.out, p.Stderr = bufio.NewReader(out), os.Stderr
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.exit)
	p.ask("echo")
	return p
}

// ask runs a command that prints one line.
func (p *puppet) ask(command string) string {
	p.t.Helper()
	fmt.Fprintln(p.in, command)
	line, err := p.out.ReadString('\n')
	if err != nil {
		p.t.Fatalf("%s: %v", command, err)
	}
	return strings.TrimSpace(line)
}

func (p *puppet) exit() {
	p.in.Close()
	_ = p.Wait()
}

func mustLookup(t testing.TB, pid int) *Process {
	t.Helper()
	p, err := Lookup(pid)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestFollowsAProcessToItsEnd(t *testing.T) {
	before := Now().Truncate(Tick)
	sh := startPuppet(t, "env", "MARK=one", "sh")
	p := mustLookup(t, sh.Process.Pid)
	if p.Start < before || p.Start > Now() || p.Loaded != p.Start {
		t.Errorf("started %v, loaded %v, after %v", p.Start, p.Loaded, before)
	}
	if p.Getenv("MARK") != "one" || p.Getenv("MAR") != "" || p.UID != os.Geteuid() || p.Root != "" {
		t.Errorf("MARK=%q, uid %d, root %q", p.Getenv("MARK"), p.UID, p.Root)
	}
	if mustLookup(t, p.PID) != p {
		t.Error("the facts were read twice")
	}
	dir := t.TempDir()
	sh.ask("cd " + dir + "; echo")
	if p.Cwd() != dir {
		t.Errorf("after cd: %s", p.Cwd())
	}
	sh.ask("rmdir " + dir + "; echo")
	if p.Cwd() != dir {
		t.Errorf("in a deleted folder: %s", p.Cwd())
	}

	sh.ask(`MARK=two exec sh -c 'echo; read x' 2>/dev/null`)
	if again := mustLookup(t, p.PID); again.ID != p.ID || again.Getenv("MARK") != "two" {
		t.Errorf("after exec: %v, MARK=%s", again.ID, again.Getenv("MARK"))
	}

	sh.in.Close()
	labtest.Eventually(t, "a zombie to count as gone", func() bool { return !p.Alive() })
	sh.exit()
	if _, err := Lookup(p.PID); !errors.Is(err, ErrGone) || p.Cwd() != dir {
		t.Errorf("after exit: %v, in %s", err, p.Cwd())
	}
}

func TestFamily(t *testing.T) {
	sh := startPuppet(t, "sh")
	parent := mustLookup(t, sh.Process.Pid)
	pid, _ := strconv.Atoi(sh.ask("sleep 0.03; exec 3<&0; (read x <&3) & echo $!; wait"))
	fork := mustLookup(t, pid)
	if fork.Start <= parent.Start || fork.Loaded != parent.Start {
		t.Errorf("a fork started at %v and loaded at %v; its parent started at %v", fork.Start, fork.Loaded, parent.Start)
	}
	self := mustLookup(t, os.Getpid())
	if up := fork.Ancestors(); len(up) < 2 || up[0] != parent.ID || up[1] != self.ID {
		t.Errorf("ancestors: %v", up)
	}
	if down := self.Descendants(); !slices.Contains(down, parent.ID) || !slices.Contains(down, fork.ID) || slices.Contains(down, self.ID) {
		t.Errorf("descendants: %v", down)
	}
	if stale := (ID{PID: self.PID, Start: self.Start - Tick}); stale.Alive() || stale.Descendants() != nil || stale.Ancestors() != nil {
		t.Error("an earlier owner of a PID is taken for the present one")
	}
}

func TestReusedPID(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		first := startPuppet(t, "env", "-C", "/etc", "sh")
		old := mustLookup(t, first.Process.Pid)
		// The lab has PIDs of its own. This shell forks with no thread to compete.
		other := startPuppet(t, "env", "-C", "/usr", "sh")
		other.ask("sleep 0.02; echo")
		first.exit()
		reuse := fmt.Sprintf("exec 3<&0; echo %d >/proc/sys/kernel/ns_last_pid; (read x <&3) & echo $!; wait", old.PID-1)
		if pid := other.ask(reuse); pid != strconv.Itoa(old.PID) {
			t.Fatalf("the new process got PID %s, not %d", pid, old.PID)
		}
		if p := mustLookup(t, old.PID); p.ID == old.ID || p.Cwd() != "/usr" || old.Cwd() != "/etc" || old.Alive() {
			t.Errorf("the old process is in %s, the new one in %s", old.Cwd(), p.Cwd())
		}
	})
}

func TestProjectFilesAreReadAsTheClientSeesThem(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		l.Sh(`cd /run; mkdir fifo link boxed; mkfifo fifo/.hmeter.toml fifo/.git
			echo 'project = "secret"' >secret; chmod 600 secret; ln -s /run/secret link/.hmeter.toml`)
		projects := NewProjects(nil, "")
		guest := mustLookup(t, startPuppet(t, "setpriv", "--reuid=4001", "--regid=4002", "--groups=4003", "sh").Process.Pid)
		if guest.UID != 4001 || guest.GID != 4002 || !slices.Equal(guest.Groups, []int{4003}) || guest.User != "4001" {
			t.Errorf("user %s is %d:%d with %v", guest.User, guest.UID, guest.GID, guest.Groups)
		}
		for _, name := range []string{"fifo", "link"} {
			if got := projects.Of(guest, "/run/"+name, ""); got.Name != name || got.Problem == "" || strings.Contains(got.Problem, "secret") {
				t.Errorf("%s: %+v", name, got)
			}
		}

		sh := startPuppet(t, "unshare", "--mount", "sh")
		sh.ask(`mount -t tmpfs none /run/boxed; cd /run/boxed; echo 'project = "inside"' >.hmeter.toml; echo`)
		boxed := mustLookup(t, sh.Process.Pid)
		for _, when := range []string{"running", "exited"} {
			if got := projects.Of(boxed, boxed.Cwd(), ""); got.Name != "inside" {
				t.Errorf("%s, with mounts of its own: %+v", when, got)
			}
			sh.exit()
		}

		l.Sh(`mkdir /run/jail; cd /run/jail; mkdir work; echo 'project = "jailed"' >.hmeter.toml
			for d in bin lib lib64 usr; do if [ -e /$d ]; then mkdir $d; mount --bind /$d $d; fi; done`)
		sh = startPuppet(t, "chroot", "/run/jail", "/bin/sh")
		sh.ask("cd /work; echo")
		if p := mustLookup(t, sh.Process.Pid); p.Cwd() != "/work" || projects.Of(p, p.Cwd(), "").Name != "jailed" {
			t.Errorf("under chroot, in %s: %+v", p.Cwd(), projects.Of(p, p.Cwd(), ""))
		}
	})
}

func BenchmarkLookup(b *testing.B) {
	pid := startPuppet(b, "sh").Process.Pid
	b.Run("known", func(b *testing.B) {
		for b.Loop() {
			mustLookup(b, pid)
		}
	})
	b.Run("new", func(b *testing.B) {
		for b.Loop() {
			processes.Put(pid, &Process{})
			mustLookup(b, pid)
		}
	})
	b.Run("cwd", func(b *testing.B) {
		p := mustLookup(b, pid)
		for b.Loop() {
			p.Cwd()
		}
	})
}
