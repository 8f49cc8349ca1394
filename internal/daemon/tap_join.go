package daemon

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/ebpf/tap"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// joinTap taps a process in full: also if it is a Go program, and also the
// HTTP/1.1 connections that it has open. It returns the TLS library's name.
func (d *daemon) joinTap(ctx context.Context, p *attribution.Process) (library string, err error) {
	if !d.config.Tap.On() {
		return "", errTapOff
	}
	if d.isHmeter(p) {
		return "", errors.New("it is hmeter itself")
	}
	ctx, cancel := context.WithTimeout(ctx, longestHold)
	defer cancel()
	who := callerOf(p)
	library, err = d.taps.Join(ctx, p.PID, func(authority string) tap.Sink {
		host, port := splitAuthority(authority)
		if match, ok := d.hosts.Match(host, port); !ok || match.Plain || d.live.Err() != nil {
			return nil
		}
		s := &joinedStream{d: d, source: source{host: host, port: port, via: store.ViaTap, who: who}, between: true}
		d.taps.joined.add(s)
		return s
	})
	for _, earlier := range d.taps.attached.all() {
		if !earlier.process.Alive() {
			d.taps.attached.remove(earlier)
		}
	}
	if err == nil && d.attachments.of(who) != nil {
		d.taps.attached.add(who)
	}
	return library, err
}

func splitAuthority(authority string) (host string, port uint16) {
	host, digits, err := net.SplitHostPort(authority)
	if err != nil {
		return authority, 443
	}
	n, _ := strconv.ParseUint(digits, 10, 16) // what it gives for nonsense is no provider's port
	return host, uint16(n)
}

// leaveTaps asks each joined process, since one that was born after the attach
// is not among the members that a detach lists.
func (d *daemon) leaveTaps([]attribution.ID) {
	for _, who := range d.taps.attached.all() {
		if who.process.Alive() && d.attachments.of(who) == nil {
			d.taps.attached.remove(who)
			d.taps.Leave(who.PID)
		}
	}
}

// A joinedStream is the sink of a connection that does not pass through this
// daemon. It may pass through an earlier one that is still draining.
type joinedStream struct {
	d *daemon
	source

	mu      sync.Mutex // guards the rest
	feed    *feed      // nil while the requests are not this daemon's to count
	between bool       // the client has sent nothing since the server last did
	active  time.Time
}

func (s *joinedStream) Data(from wire.Side, at time.Time, p []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if from == wire.Client && s.between {
		switch down := s.d.live.Err() != nil; {
		case down && s.feed != nil && s.feed.idle():
			s.end(nil)
		case !down && s.feed == nil && startsRequest(p) && !s.d.claimed(s.who.PID):
			s.feed = s.d.newFeed(s.source)
		}
	}
	s.between, s.active = from == wire.Server, at
	if s.feed != nil {
		s.feed.dataAt(from, at, p)
	}
}

func startsRequest(p []byte) bool {
	line, _, _ := bytes.Cut(p, []byte("\r\n"))
	return bytes.HasSuffix(line, []byte(" HTTP/1.1")) || bytes.HasSuffix(line, []byte(" HTTP/1.0"))
}

func (s *joinedStream) End(_ time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.Is(err, tap.ErrStopped) {
		err = unread(err)
	}
	s.end(err)
	s.d.taps.joined.remove(s)
}

func (s *joinedStream) end(err error) {
	if s.feed != nil {
		tapSink{s.feed}.End(time.Now(), err)
		s.feed = nil
	}
}

func (s *joinedStream) Missed(err error) { s.d.tapMissed(s.source, err) }

// finished stops the metering if no call is under way.
func (s *joinedStream) finished() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.feed != nil && (s.feed.idle() || time.Since(s.active) > longestSilence) {
		s.end(unread(errStopped))
	}
	return s.feed == nil
}

// drainTaps lets the joined calls in flight end after `down`. Meanwhile it
// claims each process that this daemon still meters in any way, so that an
// attach to the next daemon does not count the same requests.
func (d *daemon) drainTaps(ctx context.Context) {
	var before map[int]bool
	for pause := 20 * time.Millisecond; ; pause = min(pause+10*time.Millisecond, 250*time.Millisecond) {
		d.taps.Flush()
		now := map[int]bool{}
		for _, s := range d.taps.joined.all() {
			if !s.finished() {
				now[s.who.PID] = true
			}
		}
		flows := d.flows.all()
		for _, f := range flows {
			f.mu.Lock()
			if f.between != nil { // a flow that is only spliced has none
				now[f.PID] = true
			}
			f.mu.Unlock()
		}
		for pid := range now {
			d.claim(pid, unix.F_RDLCK)
			delete(before, pid)
		}
		for pid := range before {
			d.claim(pid, unix.F_UNLCK)
		}
		if before = now; len(now)+len(flows) == 0 {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// openClaims opens the file in which a lock on byte N is a claim on process N.
// It stays open, and the kernel drops the locks however the daemon ends.
func (d *daemon) openClaims() (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(d.paths.State(), "draining.lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		d.log.Warn("a call may be counted twice if its process is attached during a restart", "error", err)
	}
	return file, err
}

func (d *daemon) claim(pid int, lock int16) {
	if file, err := d.taps.claims(); err == nil {
		_ = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: lock, Start: int64(pid), Len: 1}) // shared locks never clash
	}
}

// claimed reports whether another daemon still meters a process.
func (d *daemon) claimed(pid int) bool {
	file, err := d.taps.claims()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(pid), Len: 1}
	return err == nil && unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}
