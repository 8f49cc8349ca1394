package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/data/control"
)

// RunVar holds the id of a `hmeter run` in the environment of its processes.
const RunVar = "HMETER_RUN"

func runOf(p *attribution.Process) string {
	const maxID = 64
	id := p.Getenv(RunVar)
	return id[:min(len(id), maxID)]
}

// An attachment is a process with its present and future children. Only its atomic fields change.
type attachment struct {
	control.Attachment
	root   attribution.ID
	uid    int
	by     int // the user who asked for it
	run    string
	tag    uint32
	outer  *attachment // the one that root was under before, if any
	used   atomic.Int64
	cap    atomic.Pointer[spendCap]
	replay atomic.Pointer[playback]
}

// reads reports whether the attachment may do more with a caller than name its
// project. A child may have become another user's.
func (a *attachment) reads(c *caller) bool { return a.by == 0 || a.by == c.UID }

type attachments struct {
	changing sync.Mutex // held for a whole attach or detach

	mu      sync.Mutex // guards the rest
	lastTag uint32
	byTag   map[uint32]*attachment
	byRun   map[string]*attachment
	// members are the processes that were there at an attach.
	members map[attribution.ID]*attachment
	// found remembers what a search of a process's ancestors gave, so that it
	// keeps that when its parent exits. Outsiders are forgotten at each attach.
	found    *memo.Map[attribution.ID, *attachment]
	outsider *memo.Map[attribution.ID, bool]
}

// of returns the innermost attachment that covers a caller, or nil.
func (as *attachments) of(c *caller) *attachment {
	as.mu.Lock()
	if len(as.byTag) == 0 {
		as.mu.Unlock()
		return nil
	}
	a, sure := as.known(c)
	as.mu.Unlock()
	if !sure {
		a = as.search(c.process)
	}
	if a != nil {
		a.used.Store(int64(time.Since(epoch)))
	}
	return a
}

func (as *attachments) known(c *caller) (a *attachment, sure bool) {
	if c.process == nil {
		return as.byTag[c.Tag], true
	}
	id := c.process.ID
	found, _ := as.found.Get(id)
	if a := cmp.Or(as.members[id], as.byTag[c.Tag], as.standing(found)); a != nil {
		return a, true
	}
	_, sure = as.outsider.Get(id)
	return nil, sure
}

// standing returns a, or if that was detached the nearest around it that was not.
func (as *attachments) standing(a *attachment) *attachment {
	for ; a != nil; a = a.outer {
		if now := as.byTag[a.tag]; now != nil {
			return now
		}
	}
	return nil
}

// search is for a process that no backend has followed through its fork.
func (as *attachments) search(p *attribution.Process) (a *attachment) {
	ancestors := p.Ancestors()
	as.mu.Lock()
	defer as.mu.Unlock()
	for _, id := range ancestors {
		a = cmp.Or(a, as.members[id])
	}
	if run := as.byRun[runOf(p)]; a == nil && run != nil && run.uid == p.UID {
		a = run
	}
	if a == nil {
		as.outsider.Put(p.ID, true)
	} else {
		as.found.Put(p.ID, a)
	}
	return a
}

// ofRun returns the attachment of a `hmeter run`, or nil.
func (as *attachments) ofRun(run string) *attachment {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.byRun[run]
}

// ownProcess returns a process that the peer may attach and detach.
func ownProcess(peer control.Peer, pid int) (*attribution.Process, error) {
	p, err := attribution.Lookup(pid)
	switch {
	case errors.Is(err, attribution.ErrGone):
		return nil, fmt.Errorf("there is no process %d; find its id with ps or pgrep", pid)
	case err != nil:
		return nil, fmt.Errorf("read process %d: %w", pid, err)
	case peer.UID != 0 && p.UID != peer.UID:
		return nil, fmt.Errorf("process %d belongs to %s; use sudo for another user's process", pid, p.User)
	}
	return p, nil
}

func (d *daemon) attach(ctx context.Context, peer control.Peer, req control.AttachRequest) (control.Attached, error) {
	p, err := ownProcess(peer, req.PID)
	if err != nil {
		return control.Attached{}, err
	}
	if d.isDaemon(p.PID) {
		return control.Attached{}, fmt.Errorf("process %d is hmeter's daemon, which only carries the calls of others; attach the program that makes them", p.PID)
	}
	a, members, err := d.attachments.add(d.diversion.get(), p, req, peer.UID)
	if err != nil {
		return control.Attached{}, fmt.Errorf("attach process %d: %w", req.PID, err)
	}
	answer := control.Attached{Attachment: a.Attachment, Children: members - 1}
	for _, then := range d.onAttach {
		then(ctx, p, req, &answer)
	}
	return answer, nil
}

func (as *attachments) add(b *backend, p *attribution.Process, req control.AttachRequest, by int) (*attachment, int, error) {
	as.changing.Lock()
	defer as.changing.Unlock()
	as.prune(b)
	a := &attachment{
		Attachment: control.Attachment{PID: p.PID, Program: p.Program, Project: req.Project, Record: req.Record, Run: req.Run != ""},
		root:       p.ID, uid: p.UID, by: by, run: req.Run, outer: as.of(callerOf(p)),
	}
	a.used.Store(int64(time.Since(epoch)))
	as.mu.Lock()
	if outer := a.outer; outer != nil {
		a.Project, a.run, a.Record = cmp.Or(a.Project, outer.Project), cmp.Or(a.run, outer.run), a.Record || outer.Record
	}
	if again := a.outer; again != nil && again.root == a.root {
		a.tag, a.outer = again.tag, again.outer
		a.cap.Store(again.cap.Load())
		a.replay.Store(again.replay.Load())
	} else {
		as.lastTag++
		a.tag = as.lastTag
	}
	if as.byTag == nil {
		as.byTag, as.members = map[uint32]*attachment{}, map[attribution.ID]*attachment{}
		as.byRun = map[string]*attachment{}
		as.found = memo.New[attribution.ID, *attachment](4096)
	}
	if run := as.byRun[a.run]; req.Run != "" || run != nil && run.root == a.root {
		as.byRun[a.run] = a
	}
	as.byTag[a.tag], as.outsider = a, memo.New[attribution.ID, bool](1024)
	for id, old := range as.members {
		if old.tag == a.tag {
			as.members[id] = a
		}
	}
	as.mu.Unlock()
	members, err := as.enrol(b, a, p.ID)
	if err != nil {
		as.remove(b, a)
	}
	return a, members, err
}

// enrol makes a process and its descendants members of a, but for those under
// an attachment further in, and returns how many there are. The root is tracked
// first, so that no fork slips between.
func (as *attachments) enrol(b *backend, a *attachment, root attribution.ID) (int, error) {
	if err := track(b, a, []attribution.ID{root}); err != nil {
		return 0, err
	}
	below := root.Descendants()
	as.mu.Lock()
	var inner []attribution.ID
	for _, other := range as.byTag {
		if slices.Contains(below, other.root) {
			inner = append(inner, other.root)
		}
	}
	as.mu.Unlock()
	for _, id := range inner {
		theirs := append(id.Descendants(), id)
		below = slices.DeleteFunc(below, func(id attribution.ID) bool { return slices.Contains(theirs, id) })
	}
	as.mu.Lock()
	for _, id := range append(below, root) {
		as.members[id] = a
	}
	as.mu.Unlock()
	return len(below) + 1, track(b, a, below)
}

func trackerOf(b *backend) capture.Tracker {
	if b == nil {
		return nil
	}
	tracker, _ := b.Backend.(capture.Tracker)
	return tracker
}

func track(b *backend, a *attachment, ids []attribution.ID) error {
	tracker := trackerOf(b)
	if tracker == nil {
		return nil
	}
	pids := make([]int, len(ids))
	for i, id := range ids {
		pids[i] = id.PID
	}
	return tracker.Track(a.tag, pids)
}

// retrack tells a new backend of the attachments.
func (as *attachments) retrack(b *backend) error {
	as.changing.Lock()
	defer as.changing.Unlock()
	var errs []error
	for _, a := range as.living() {
		_, err := as.enrol(b, a, a.root)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// remove returns the processes that were members.
func (as *attachments) remove(b *backend, a *attachment) (were []attribution.ID) {
	if tracker := trackerOf(b); tracker != nil {
		_ = tracker.Untrack(a.tag) // a tag that is left means nothing
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	delete(as.byTag, a.tag)
	if as.byRun[a.run] == a {
		delete(as.byRun, a.run)
	}
	for id, of := range as.members {
		if of == a {
			delete(as.members, id)
			were = append(were, id)
		}
	}
	return were
}

func (as *attachments) all() []*attachment {
	as.mu.Lock()
	defer as.mu.Unlock()
	return slices.SortedFunc(maps.Values(as.byTag), func(a, b *attachment) int { return cmp.Compare(a.tag, b.tag) })
}

func (as *attachments) living() []*attachment {
	return slices.DeleteFunc(as.all(), func(a *attachment) bool { return !a.root.Alive() })
}

// prune forgets an attachment when its process has exited and its orphans, if it
// left any, have made no call for a day.
func (as *attachments) prune(b *backend) {
	for _, a := range as.all() {
		if time.Since(epoch)-time.Duration(a.used.Load()) > 24*time.Hour && !a.root.Alive() {
			as.remove(b, a)
		}
	}
}

func (as *attachments) list() (list []control.Attachment) {
	for _, a := range as.living() {
		list = append(list, a.Attachment)
	}
	return list
}

func (d *daemon) detach(_ context.Context, peer control.Peer, pid int) (control.None, error) {
	p, err := ownProcess(peer, pid)
	if err != nil {
		return control.None{}, err
	}
	as, b := &d.attachments, d.diversion.get()
	as.changing.Lock()
	defer as.changing.Unlock()
	a := as.of(callerOf(p))
	switch {
	case a == nil:
		return control.None{}, fmt.Errorf("process %d is not attached; `hmeter status` lists those that are", pid)
	case a.root != p.ID:
		return control.None{}, fmt.Errorf("process %d is attached as a child of %d; detach that one", pid, a.PID)
	}
	were := as.remove(b, a)
	for _, then := range d.onDetach {
		then(were)
	}
	as.mu.Lock()
	outer := as.standing(a.outer)
	as.mu.Unlock()
	if outer != nil {
		_, err = as.enrol(b, outer, p.ID)
	}
	return control.None{}, err
}
