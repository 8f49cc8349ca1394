//go:build linux && (amd64 || arm64)

package tap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// idleLimit is how long probes stay on a process that has no tapped connection.
// They slow all of its TLS calls, and putting them back takes little.
const idleLimit = time.Minute

// A process is one that has probes, from the first until it is retired.
type process struct {
	pid    int
	serial uint64   // names it in the kernel; never used again
	handle *os.File // a pidfd

	// attaching is held while probes are put on, and guards the next two.
	attaching chan struct{}
	probed    map[probedImage]bool
	links     []io.Closer

	// Tap.mu guards these.
	holds    int // open Readings, and calls in progress
	idle     *time.Timer
	found    func(host string) Sink // set while it is joined
	marked   map[uint64]uint32
	relayed  bool // it has had an excluded connection
	unmarked bool // and the kernel could not be told of one
	retired  bool
	cause    error // what its streams end with
}

type probedImage struct {
	file    fileID
	library string
}

// A target is a library to probe, in a file that is open.
type target struct {
	file mappedFile
	image
}

// probe makes sure that a process has probes on all the TLS code that it has
// now, and holds it until release. The work can hang on a user's file system,
// so it runs on another goroutine and ctx ends the wait.
func (t *Tap) probe(ctx context.Context, pid int, join bool) (*process, string, error) {
	type outcome struct {
		p       *process
		library string
		err     error
	}
	done := make(chan outcome)
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return nil, "", ErrStopped
	}
	t.running.Go(func() {
		var o outcome
		o.p, o.library, o.err = t.attach(pid, join || t.joined(pid))
		select {
		case done <- o:
		case <-ctx.Done():
			if o.err == nil {
				t.release(o.p)
			}
		}
	})
	t.mu.Unlock()
	select {
	case o := <-done:
		return o.p, o.library, o.err
	case <-ctx.Done():
		return nil, "", fmt.Errorf("the probes were not in place in time: %w", ctx.Err())
	}
}

func (t *Tap) attach(pid int, withGo bool) (_ *process, library string, err error) {
	targets, files, err := t.targets(pid, withGo)
	for _, f := range files {
		defer f.Close()
	}
	if err != nil {
		return nil, "", err
	}
	if err := t.load(); err != nil {
		return nil, "", err
	}
	p, err := t.hold(pid)
	if err != nil {
		return nil, "", err
	}
	defer func() {
		if err != nil {
			t.release(p)
		}
	}()
	if _, alive := <-p.attaching; !alive {
		return nil, "", errors.New("the process has exited")
	}
	defer func() { p.attaching <- struct{}{} }()
	for _, target := range targets {
		if library != GoTLS {
			library = target.library
		}
		key := probedImage{target.file.id, target.library}
		if p.probed[key] {
			continue
		}
		links, err := t.kernel.attach(p, target.file, target.sites)
		if err != nil {
			t.running.Go(func() { detach(links) })
			return nil, "", fmt.Errorf("attach uprobes: %w", err)
		}
		p.links, p.probed[key] = append(p.links, links...), true
	}
	return p, library, nil
}

// targets looks at a process anew each time, since it may have loaded a library
// or become another program. The caller closes the files.
func (t *Tap) targets(pid int, withGo bool) (targets []target, files []mappedFile, err error) {
	names, err := candidates(pid)
	if err != nil {
		return nil, nil, err
	}
	var why error
	for _, name := range names {
		f, err := openMapped(name)
		if err != nil {
			why = cmp.Or(why, err)
			continue
		}
		files = append(files, f)
		images, err := t.cache.images(f)
		why = cmp.Or(why, err)
		for _, image := range images {
			if image.library == GoTLS && !withGo {
				why = ErrNeedsAttach
			} else {
				targets = append(targets, target{f, image})
			}
		}
	}
	if len(targets) == 0 {
		return nil, files, cmp.Or(why, ErrNoSymbols)
	}
	return targets, files, nil
}

// live returns the process that has a PID now, if it is known. It needs t.mu.
func (t *Tap) live(pid int) *process {
	p := t.processes[pid]
	if p != nil && p.exited() {
		t.retire(p, nil)
		return nil
	}
	return p
}

func (p *process) exited() (exited bool) {
	if raw, err := p.handle.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { exited = readable(fd) }) // it fails only once p is retired
	}
	return exited
}

func readable(fd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

func (t *Tap) hold(pid int) (*process, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, ErrStopped
	}
	p := t.live(pid)
	if p == nil {
		fd, err := unix.PidfdOpen(pid, unix.PIDFD_NONBLOCK)
		if err != nil {
			return nil, fmt.Errorf("open process %d: %w", pid, err)
		}
		t.serial++
		p = &process{
			pid: pid, serial: t.serial, handle: os.NewFile(uintptr(fd), "pidfd"),
			attaching: make(chan struct{}, 1), probed: map[probedImage]bool{}, marked: map[uint64]uint32{},
		}
		p.attaching <- struct{}{}
		t.processes[pid], t.bySerial[p.serial] = p, p
		for m := range t.excluded[pid] {
			t.exclude(p, *m)
		}
		t.running.Go(func() { t.watch(p) })
	}
	p.holds++
	return p, nil
}

func (t *Tap) release(p *process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.holds--
	if p.holds > 0 || p.retired {
		return
	}
	if p.idle != nil {
		p.idle.Stop()
	}
	p.idle = time.AfterFunc(cmp.Or(t.testTimeout, idleLimit), func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if p.holds == 0 && p.found == nil {
			t.retire(p, ErrStopped)
		}
	})
}

// retire has watch take the probes off. It needs t.mu.
func (t *Tap) retire(p *process, cause error) {
	if p.retired {
		return
	}
	p.retired, p.cause = true, cause
	delete(t.processes, p.pid)
	if p.idle != nil {
		p.idle.Stop()
	}
	_ = p.handle.SetReadDeadline(time.Unix(1, 0)) // a pidfd takes deadlines
}

// watch waits for a process to exit or be retired, and clears up after it.
func (t *Tap) watch(p *process) {
	if raw, err := p.handle.SyscallConn(); err == nil {
		_ = raw.Read(readable) // an error is retire's deadline
	}
	t.mu.Lock()
	t.retire(p, nil)
	t.mu.Unlock()
	p.handle.Close()

	// The process may have ended a call just before, which is still in the ring.
	t.reader.wait(func() {
		t.reader.endAll(func(s *stream) bool { return s.process == p }, p.cause)
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.bySerial, p.serial)
		for word, token := range p.marked {
			t.unmark(p, marks{word}, token)
		}
	})
	<-p.attaching
	close(p.attaching)
	detach(p.links)
	_ = t.kernel.Joined.Delete(p.serial) // most were never there
	t.kernel.sweep(p.serial)
}
