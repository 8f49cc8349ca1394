package daemon

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/data/control"
)

// A backend is a running capture.Backend.
type backend struct {
	capture.Backend
	name string
}

// diversion is which backend diverts, and how that has gone.
type diversion struct {
	// changing is held while a backend starts or is released.
	changing sync.Mutex

	mu      sync.Mutex // guards the rest
	current *backend   // nil while none works, and after release
	started []*backend // all that are not closed; the others serve old connections
	over    bool       // released for good
	skipped []string   // why auto passed over those before it
	failure error      // why there is none
	tested  time.Time
}

func (v *diversion) get() *backend {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.current
}

func (v *diversion) describe(s *control.Status) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s.SelfTest = v.tested.UTC()
	if v.current != nil {
		s.Backend = v.current.name
	}
	if v.failure != nil {
		s.Raise(control.Broken, control.Note{Code: "capture", Text: "nothing is metered: " + v.failure.Error(), Fix: "hmeter keeps trying; see `hmeter doctor`"})
	}
	for _, why := range v.skipped {
		s.Notes = append(s.Notes, control.Note{Code: "backend-skipped", Text: "skipped " + why})
	}
}

// Backends returns the values that --backend takes on any system.
func Backends() []string { return []string{"auto", "ebpf", "iptables", "tun", "pf"} }

// Sweep removes what crashed daemons have left, and touches no running one.
func Sweep(p paths.Paths) error {
	var errs []error
	for _, kind := range backendKinds() {
		if kind.sweep != nil {
			errs = append(errs, kind.sweep(p.State()))
		}
	}
	return errors.Join(errs...)
}

// divert starts the first of the chosen backends whose self-test passes, in
// place of the present one.
func (d *daemon) divert() error {
	v := &d.diversion
	v.changing.Lock()
	defer v.changing.Unlock()
	if v.over {
		return nil
	}
	d.retire(v.get())
	if err := Sweep(d.paths); err != nil {
		d.log.Warn("sweep up after a crash", "error", err)
	}
	var b *backend
	var skipped []string
	for _, kind := range backendKinds() {
		if b != nil || d.opts.Backend != "auto" && d.opts.Backend != kind.name {
			continue
		}
		var err error
		if b, err = d.startBackend(kind); err != nil {
			d.log.Warn("a backend does not work", "backend", kind.name, "error", err)
			skipped = append(skipped, kind.name+": "+strings.Join(strings.Fields(err.Error()), " "))
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case b != nil:
		v.current, v.skipped, v.failure, v.tested = b, skipped, nil, time.Now()
		d.log.Info("the self-test passed", "backend", b.name)
	case skipped == nil:
		v.failure = fmt.Errorf("there is no %s backend on %s; try --backend auto", d.opts.Backend, runtime.GOOS)
	case d.opts.Backend == "auto":
		v.failure = fmt.Errorf("no backend works here (%s); see `sudo hmeter doctor`", strings.Join(skipped, "; "))
	default:
		v.failure = fmt.Errorf("%s; try --backend auto", skipped[0])
	}
	return v.failure
}

func (d *daemon) startBackend(kind backendKind) (*backend, error) {
	started, err := kind.start(capture.Options{
		Names: d.hosts.Names(), AllHTTPS: d.opts.AllHTTPS, AttachedOnly: d.opts.AttachedOnly,
		Healthy: d.hasRoom, Missed: d.missed, StateDir: d.paths.State(), Log: d.log,
	})
	if err != nil {
		return nil, err
	}
	b := &backend{started, kind.name}
	d.diversion.mu.Lock()
	d.diversion.started = append(d.diversion.started, b)
	d.diversion.mu.Unlock()
	d.background.Go(func() { d.accept(b) })
	if err = b.SetTargets(selfTestTargets); err == nil {
		err = d.selfTest(b)
	}
	if err == nil {
		err = d.attachments.retrack(b)
	}
	if err != nil {
		d.retire(b)
		return nil, err
	}
	return b, nil
}

// retire ends a backend's diversion. It is closed once it has no connections.
func (d *daemon) retire(b *backend) {
	if b == nil {
		return
	}
	d.diversion.mu.Lock()
	d.diversion.current = nil
	d.diversion.mu.Unlock()
	if err := b.Release(); err != nil {
		d.log.Error("end diversion", "backend", b.name, "error", err)
	}
}

func (d *daemon) releaseBackend() {
	d.diversion.changing.Lock()
	defer d.diversion.changing.Unlock()
	d.diversion.over = true
	d.retire(d.diversion.get())
}

// closeBackends closes the retired backends that no connection needs.
func (d *daemon) closeBackends() {
	v := &d.diversion
	v.changing.Lock()
	defer v.changing.Unlock()
	var unused []*backend
	v.mu.Lock()
	v.started = slices.DeleteFunc(v.started, func(b *backend) bool {
		if b == v.current || d.ctx.Err() == nil && slices.ContainsFunc(d.flows.all(), func(f *flow) bool { return f.backend == b }) {
			return false
		}
		unused = append(unused, b)
		return true
	})
	v.mu.Unlock()
	for _, b := range unused {
		if err := b.Close(); err != nil {
			d.log.Error("remove a backend", "backend", b.name, "error", err)
		}
	}
}
