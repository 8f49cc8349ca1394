package daemon

import (
	"sync"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/store"
)

// A caller is the process behind a connection.
type caller struct {
	capture.Client
	process  *attribution.Process // nil if it could not be found
	src, dst string               // may be empty
}

// callerOf is for a process whose connection was not diverted.
func callerOf(p *attribution.Process) *caller {
	return &caller{Client: capture.Client{PID: p.PID, UID: p.UID, GID: p.GID}, process: p}
}

// origin takes note of who is calling and from where, at this moment and without
// waiting for a disk. The function that it returns waits for the project.
func (d *daemon) origin(c *caller) func() store.Origin {
	o := store.Origin{PID: c.PID, Program: c.Comm, Src: c.src, Dst: c.dst}
	if a := d.attachments.of(c); a != nil {
		o.Project, o.Run, o.Recorded = a.Project, a.run, a.Record && a.reads(c)
	}
	p := c.process
	if p == nil {
		return func() store.Origin {
			if o.User == "" && c.UID >= 0 {
				o.User = userName(c.UID)
			}
			return o
		}
	}
	o.Exe, o.Program, o.User, o.Cwd = p.Exe, p.Program, p.User, p.Cwd()
	if o.Run == "" {
		o.Run = runOf(p)
	}
	found := d.place(p, o.Cwd, o.Project)
	return func() store.Origin {
		<-found.done
		o := o
		o.Project, o.Branch, o.Remote = found.Name, found.Branch, found.Remote
		return o
	}
}

// A process's files are read anew for each request, up to lookupBurst of them at
// once and one in lookupEvery from then on. Beyond that, the answer is reused.
const (
	lookupEvery = 20 * time.Millisecond
	lookupBurst = 50
)

type places struct {
	byProcess *memo.Map[*attribution.Process, *place]
	problems  *memo.Map[string, bool] // those that have been logged
}

func newPlaces() places {
	return places{memo.New[*attribution.Process, *place](256), memo.New[string, bool](256)}
}

type place struct {
	mu         sync.Mutex
	cwd, given string
	last       *lookup
	paidUntil  time.Time // each lookup moves it on by lookupEvery
}

type lookup struct {
	attribution.Project
	done chan struct{}
}

func (d *daemon) place(p *attribution.Process, cwd, given string) *lookup {
	at := d.places.byProcess.Ensure(p, func() *place { return &place{} })
	at.mu.Lock()
	defer at.mu.Unlock()
	now := time.Now()
	if at.paidUntil.Before(now) {
		at.paidUntil = now
	}
	if at.paidUntil.Sub(now) < lookupBurst*lookupEvery {
		at.paidUntil = at.paidUntil.Add(lookupEvery)
	} else if at.cwd == cwd && at.given == given {
		return at.last
	}
	l := &lookup{done: make(chan struct{})}
	at.cwd, at.given, at.last = cwd, given, l
	go func() { // whoever reads the answer waits for it
		defer close(l.done)
		defer d.survive("finding a project")
		l.Project = d.projects.Of(p, cwd, given)
		if _, told := d.places.problems.Get(l.Problem); l.Problem != "" && !told {
			d.places.problems.Put(l.Problem, true)
			d.log.Warn("a project's file was passed over", "problem", l.Problem)
		}
	}()
	return l
}
