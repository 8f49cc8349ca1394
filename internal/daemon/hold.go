package daemon

import (
	"cmp"
	"time"

	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// A hold enforces the limits on a flow that hmeter reads but cannot answer on. It
// keeps the client's bytes from the provider until it knows whether they begin a call.
type hold struct {
	// These belong to the goroutine that reads the client.
	begun bool
	under int64 // the limits' version at which the flow was last under them
	// free is until when bytes pass unchecked, after a wait in vain. The calls that have
	// queued behind it count as sent, and would never end if their rest were held.
	free time.Time

	sentAway bool // belongs to the one that reads the server
}

const (
	// No call fits in controlBytes, which are enough for HTTP/2's pings and window
	// updates. TLS adds recordBytes, and the end of a handshake takes finishBytes.
	controlBytes = 26
	recordBytes  = 22
	finishBytes  = 160

	// The tap reports a write when it returns, which may be after its bytes have
	// come. It gets briefLag where waiting would delay a call, and else longLag.
	briefLag = 50 * time.Millisecond
	longLag  = time.Second
	// longestWait is how long a new call waits for the others of its HTTP/2
	// connection to end. Their acknowledgements wait behind it, so it then goes on.
	longestWait = 10 * time.Second
)

// A lag relates what a feed has read to what the provider has been sent. The tap
// may report bytes before or after they pass, but it reports a connection's reads
// and writes in order, and only the last can be late. When in doubt, a call counts
// as sent, so that it is not cut.
type lag struct {
	sent     time.Time // the calls that began until then may have been sent
	pending  bool      // and so may the next piece
	unsent   int       // the most ciphertext that the client's later pieces can make
	last     time.Time // of any piece
	lastRead time.Time // of the server's
}

func (l *lag) see(p *piece) {
	if l.last = p.at; p.from == wire.Server {
		l.lastRead, l.unsent = p.at, 0
	}
	switch {
	case !p.at.After(l.sent):
	case l.pending:
		l.sent, l.pending = p.at, false
	case p.from == wire.Client:
		l.unsent += len(p.data) + len(p.data)/32 + 32
	}
}

// passedUnseen notes that bytes which the feed may not have were sent on at that time.
func (f *feed) passedUnseen(at time.Time) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	l := &f.lag
	l.sent, l.pending, l.unsent = at, false, 0
	switch {
	case f.via != store.ViaTap: // only the tap is ever late
	case l.lastRead.After(at): // and not with a write that a read has followed
		l.sent = l.lastRead
	case l.last.After(at):
		l.sent = l.last
	default:
		l.pending = true
	}
}

// A sight is a feed at one moment.
type sight struct {
	meter.Pending
	lag
	readable, multiplexed bool
}

func (f *feed) look() sight {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.parseQueued()
	readable := f.wire != nil && !f.missed.Load()
	return sight{f.calls.Pending(f.lag.sent), f.lag, readable, readable && f.wire.Multiplexed()}
}

// passed notes that all of a sight was sent on.
func (f *feed) passed(s sight) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.lag.sent, f.lag.pending, f.lag.unsent = s.last, false, max(f.lag.unsent-s.unsent, 0)
}

// withhold has the calls that began after sent recorded as never made.
func (f *feed) withhold(sent time.Time, why string) {
	f.parsing.Lock()
	defer f.parsing.Unlock()
	f.calls.MarkBlocked(sent, why)
}

// relayed is the Data of a relayed flow that is over a limit.
func (h *hold) relayed(f *flow, feed *feed, fromClient bool, p []byte) {
	f.touch()
	if !fromClient {
		h.sendAway(f, feed)
		feed.Data(false, p)
		return
	}
	if !h.begun {
		h.begun = true
		feed.passedUnseen(time.Now())
	}
	if feed.Data(true, p); len(p) > controlBytes {
		h.check(f, feed, 0, false)
	}
}

// sendAway tells an HTTP/2 client, once and between two of the server's frames,
// to finish its streams and to make new calls on another connection.
func (h *hold) sendAway(f *flow, feed *feed) {
	if h.sentAway {
		return
	}
	feed.parsing.Lock()
	feed.parseQueued()
	h.sentAway = feed.wire != nil && feed.wire.MayGoAway()
	feed.parsing.Unlock()
	if h.sentAway {
		_, _ = f.client.Write([]byte(wire.GoAway)) // the relay's own write fails too
	}
}

// tapped takes n bytes of a tapped client's, which has sent others before them
// since its hello. It returns false if it has hung up.
func (h *hold) tapped(f *flow, feed *feed, before, n int) bool {
	first := before <= finishBytes+controlBytes+recordBytes
	if !h.begun && !first {
		feed.parse()
		feed.passedUnseen(f.lastActive())
	}
	h.begun = true
	n -= max(finishBytes-before, 0)
	return n <= controlBytes+recordBytes || h.check(f, feed, n, first)
}

// check returns true when the client's latest bytes may go on, or else hangs up.
// The feed has them once it can account for that much ciphertext. first says that
// no call can have come before them.
func (h *hold) check(f *flow, feed *feed, ciphertext int, first bool) bool {
	d := feed.d
	d.taps.Flush()
	feed.parse() // which counts the client's last call
	var over excess
	checked := h.under
	isOver := func() bool { // a budget can be raised while a call waits
		if version := d.limits.version.Load(); version != checked {
			if over, checked = d.overLimit(f.who), version; over.billed == "" {
				h.under = version
			}
		}
		return over.billed != ""
	}
	for began := time.Now(); isOver() && began.After(h.free) && !f.isClosed(); d.taps.Flush() {
		s, waited := feed.look(), time.Since(began)
		if !s.readable || s.last.IsZero() && !first { // it is a gap
			break
		}
		why, seen := "", s.unsent >= ciphertext
		for _, payer := range s.Payers {
			why = cmp.Or(why, d.bars(over, payer))
		}
		if why == "" && seen {
			feed.passed(s)
			return true
		}
		if waited > longestWait {
			h.free = time.Now().Add(briefLag)
			break
		}
		// On HTTP/1 the bytes can only belong to what is open.
		if why == "" && s.Sent+s.Unsent+len(s.Payers) > 0 && (!s.multiplexed || waited > briefLag) {
			break
		}
		if why == "" && waited > briefLag && f.abandoned() { // its farewell is partly TLS's own, which the tap does not see
			break
		}
		if due := why != "" && (seen || waited > briefLag) || waited > longLag; due && s.Sent == 0 && f.delivered() {
			why = cmp.Or(why, over.billed)
			if s.Unsent == 0 {
				d.answered(f, nil, store.Record{Error: why})
			}
			feed.withhold(s.sent, why)
			f.hangUp()
			return false
		}
		time.Sleep(min(time.Millisecond+waited/8, 20*time.Millisecond))
	}
	feed.passedUnseen(time.Now())
	return true
}
