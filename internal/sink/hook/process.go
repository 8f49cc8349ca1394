package hook

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/usage/mask"
)

var (
	errBehind         = fmt.Errorf("it is more than %d records behind", MaxWaiting)
	errStopped        = errors.New("hmeter stopped before its turn")
	errStoppedReading = errors.New("it stopped reading; without stream = true it is run once for each record")
)

const searchPath = "/usr/local/bin:/opt/homebrew/bin:/usr/bin:/bin"

// A process is one run of a command, in a process group of its own.
type process struct {
	stdin  *os.File
	stderr prefixBuffer
	kill   context.CancelFunc
	exited chan error
}

// prefixBuffer keeps the start of what is written to it.
type prefixBuffer struct{ text []byte }

func (h *prefixBuffer) Write(p []byte) (int, error) {
	const keep = 300
	h.text = append(h.text, p[:min(len(p), keep-len(h.text))]...)
	return len(p), nil
}

// start runs a command as a user, with none of the daemon's environment or groups.
func start(ctx context.Context, command string, uid int) (*process, error) {
	account, credential, err := lookup(uid)
	if err != nil {
		return nil, err
	}
	read, write, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer read.Close()
	p := &process{stdin: write, exited: make(chan error, 1)}
	ctx, p.kill = context.WithCancel(ctx)
	// The user's own shell enters the home folder, which root may be unable to see.
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", "cd 2>/dev/null; "+command)
	cmd.Dir, cmd.Stdin, cmd.Stderr, cmd.WaitDelay = "/", read, &p.stderr, time.Second
	cmd.Env = []string{"HOME=" + account.HomeDir, "USER=" + account.Username, "LOGNAME=" + account.Username, "PATH=" + searchPath}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: credential}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		p.kill()
		return nil, errors.Join(err, write.Close())
	}
	go func() { p.exited <- cmd.Wait() }() // finish waits for it
	return p, nil
}

// lookup returns a nil credential if the daemon already runs as that user.
func lookup(uid int) (*user.User, *syscall.Credential, error) {
	account, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return nil, nil, fmt.Errorf("find the owner's account: %w", err)
	}
	if uid == os.Geteuid() {
		return account, nil, nil
	}
	gid, err := strconv.ParseUint(account.Gid, 10, 32)
	if err != nil {
		return nil, nil, fmt.Errorf("find the owner's group: %w", err)
	}
	credential := &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	groups, _ := account.GroupIds() // without them the command can only do less
	for _, g := range groups {
		if id, err := strconv.ParseUint(g, 10, 32); err == nil {
			credential.Groups = append(credential.Groups, uint32(id))
		}
	}
	if runtime.GOOS == "darwin" { // its setgroups accepts at most 16
		credential.Groups = credential.Groups[:min(len(credential.Groups), 16)]
	}
	return account, credential, nil
}

// input returns the command's standard input, with a write deadline.
func (p *process) input(timeout time.Duration) io.Writer {
	_ = p.stdin.SetWriteDeadline(time.Now().Add(timeout)) // pipes support deadlines
	return p.stdin
}

// finish ends the input, and waits for the command to exit or else kills it.
func (p *process) finish(timeout time.Duration) error {
	_ = p.stdin.Close() // nothing is buffered
	defer p.kill()
	timer := time.AfterFunc(timeout, p.kill)
	err := <-p.exited
	switch late := !timer.Stop(); {
	case err == nil || errors.Is(err, exec.ErrWaitDelay): // a child that it left running is no error
		return nil
	case late:
		return errors.New("it took too long, and was killed")
	}
	if line, _, _ := strings.Cut(strings.TrimSpace(string(p.stderr.text)), "\n"); line != "" {
		return fmt.Errorf("%w: %s", err, mask.Text(line))
	}
	return err
}
