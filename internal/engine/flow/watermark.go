package flow

import (
	"time"

	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/wire"
)

// A watermark relates what a feed has read to what the provider has been sent. The
// tap may report bytes before or after they pass, but it reports a connection's reads
// and writes in order, and only the last can be late. When in doubt, a call counts
// as sent, so that it is not cut.
type watermark struct {
	until time.Time // the calls that began until then may have been sent
	// pending means that the next tapped write may already have been forwarded.
	pending  bool
	unsent   int       // the most ciphertext that the client's later pieces can make
	last     time.Time // of any piece
	lastRead time.Time // of the server's
}

func (w *watermark) see(p *piece) {
	w.last = p.at
	if p.from == wire.Server {
		w.lastRead, w.unsent = p.at, 0
	}
	switch {
	case !p.at.After(w.until):
	case w.pending:
		w.until, w.pending = p.at, false
	case p.from == wire.Client:
		w.unsent += len(p.data) + len(p.data)/32 + 32
	}
}

// markForwardedAt notes that bytes which the feed may not have yet were sent on at that time.
func (f *feed) markForwardedAt(at time.Time) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	w := &f.sent
	w.until, w.pending, w.unsent = at, false, 0
	switch {
	case w.lastRead.After(at): // the tap is never late with a write that a read has followed
		w.until = w.lastRead
	case w.last.After(at):
		w.until = w.last
	default:
		w.pending = true
	}
}

// A feedState is a feed at one moment.
type feedState struct {
	meter.Pending
	watermark
	readable, multiplexed bool
}

func (f *feed) state() feedState {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.parseQueued()
	readable := f.wire != nil && !f.missed.Load()
	return feedState{f.calls.Pending(f.sent.until), f.sent, readable, readable && f.wire.Multiplexed()}
}

// markForwarded notes that everything in s has been written upstream.
func (f *feed) markForwarded(s feedState) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.sent.until, f.sent.pending, f.sent.unsent = s.last, false, max(f.sent.unsent-s.unsent, 0)
}

// markBlocked has the calls that began after sent recorded as never made.
func (f *feed) markBlocked(sent time.Time, why string) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.calls.MarkBlocked(sent, why)
}
