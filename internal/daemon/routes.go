package daemon

import (
	"context"
	"os"
	"os/user"
	"runtime"
	"runtime/metrics"
	"strconv"
	"time"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/version"
)

func (d *daemon) serveRoutes() {
	control.GetStatus.Handle(d.server, func(ctx context.Context, _ control.Peer, _ control.None) (control.Status, error) {
		return d.status(ctx), nil
	})
	control.Down.Handle(d.server, d.down)
	control.AwaitDown.Handle(d.server, func(ctx context.Context, _ control.Peer, _ control.None) (control.None, error) {
		select {
		case <-ctx.Done():
		case <-d.live.Done():
		}
		return control.None{}, nil
	})
	control.Attach.Handle(d.server, d.attach)
	control.Detach.Handle(d.server, d.detach)
	control.Flush.Handle(d.server, func(ctx context.Context, _ control.Peer, req control.FlushRequest) (control.None, error) {
		if req.Run != "" {
			d.awaitExited()
		}
		return control.None{}, d.flush(ctx)
	})
}

// serveControl answers until the daemon exits.
func (d *daemon) serveControl() {
	served := make(chan struct{})
	go func() {
		defer close(served)
		_ = d.server.Serve(d.socket) // it ends with Shutdown
	}()
	d.atExit(func() {
		d.server.Shutdown()
		<-served
	})
}

func (d *daemon) down(ctx context.Context, peer control.Peer, req control.DownRequest) (control.DownResult, error) {
	d.log.Info("told to go down", "uid", peer.UID, "now", req.Now)
	if d.live.Err() == nil { // else this is an earlier daemon, and a later one may be up
		stayDown(d.paths)
	}
	d.release()
	open := d.closeIdle()
	if req.Now {
		d.end()
		d.flows.cut()
	}
	// A report that follows must hold every call that has ended.
	if err := d.flush(ctx); err != nil {
		d.log.Warn("store the last records", "error", err)
	}
	return control.DownResult{Open: open}, nil
}

// awaitExited gives the connections of processes that have exited a moment to end.
func (d *daemon) awaitExited() {
	deadline := time.Now().Add(time.Second)
	for _, f := range d.feeds.all() {
		for p := f.who.process; p != nil && !p.Alive() && !f.closed() && time.Now().Before(deadline); {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

// flush stores the calls that have ended.
func (d *daemon) flush(ctx context.Context) error {
	d.catchUp(ctx)
	d.pendingGaps.Wait()
	return d.store.Flush(ctx)
}

// catchUp returns when the calls that have ended have their records.
func (d *daemon) catchUp(ctx context.Context) {
	for _, catchUp := range d.onFlush {
		catchUp(ctx)
	}
	for _, f := range d.feeds.all() {
		f.parse()
	}
	estimated := make(chan struct{})
	go func() {
		defer close(estimated)
		d.meter.Wait()
	}()
	select {
	case <-estimated:
	case <-ctx.Done():
	}
}

func (d *daemon) status(ctx context.Context) control.Status {
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(heap)
	s := control.Status{
		Verdict: control.Healthy, PID: os.Getpid(), Version: version.String(), Since: d.since.UTC(),
		Owner: userName(d.owner), Options: d.opts, ConfigFile: d.paths.Config, Config: d.digest,
		Connections: d.flows.count(), Requests: d.requests.Load(), Attached: d.attachments.list(), Store: d.store.Health(),
		Runtime: control.Runtime{Goroutines: runtime.NumGoroutine(), HeapBytes: heap[0].Value.Uint64()},
	}
	d.diversion.describe(&s)
	if !d.hasRoom() {
		s.Raise(control.Inconsistent, control.Note{
			Code: "overloaded", Text: "too many connections are open, so new ones go direct and are not metered",
			Fix: "close the program that holds them, or raise the daemon's limit of open files",
		})
	}
	if s.Store.Problem != "" {
		s.Raise(control.Inconsistent, control.Note{
			Code: "storage", Text: strconv.Itoa(s.Store.Waiting) + " records wait in memory: " + s.Store.Problem,
		})
	}
	if note := d.prices.Note(time.Now()); note != "" {
		s.Notes = append(s.Notes, control.Note{Code: "prices", Text: note})
	}
	for _, add := range d.onStatus {
		add(ctx, &s)
	}
	return s
}

// userName returns a user's login name, or else the number.
func userName(uid int) string {
	if u, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		return u.Username
	}
	return strconv.Itoa(uid)
}
