package flow

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/engine/limit"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// EnforceLimits watches the connections that hmeter cannot answer on, until ctx
// ends. A tapped one has a limiter for as long as a limit binds it. A relayed one is
// closed when idle, to come back through the interceptors, and until then has a
// limiter only once it is over.
func (s *Server) EnforceLimits(ctx context.Context) {
	limits := s.cfg.Limits
	var again <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-limits.Changed():
		case <-again:
		}
		again = nil
		settle := sync.OnceFunc(func() { limits.Settle(s.CatchUp) })
		for _, f := range s.flows.All() {
			_, feed, _ := f.reading()
			if feed == nil {
				continue
			}
			limited := limits.Bind(f.caller)
			if limited && feed.via == store.ViaTLS {
				if f.idle() {
					f.hangUp()
					continue
				}
				settle()
				limited, again = limits.Reached(f.caller).Billed != "", time.After(100*time.Millisecond)
			}
			if !limited {
				f.limiter.Store(nil)
			} else if f.limiter.CompareAndSwap(nil, s.newLimiter(f, feed)) {
				s.cfg.Log.Info("an open connection came under a limit", "pid", f.PID, "host", f.target.Host)
			}
		}
		time.Sleep(10 * time.Millisecond) // so that a flood of records costs few rounds
	}
}

// A limiter enforces the limits on a flow that hmeter reads but cannot answer on. It
// runs in the relay's observer, and there holds the client's bytes back until it
// knows whether they begin a call.
type limiter struct {
	flow     *flow
	feed     *feed
	limits   *limit.Limits
	catchUp  func(context.Context)
	flushTap func()
	refused  func(why string) // records a refusal

	// These belong to the goroutine that reads the client.
	begun bool
	under int64 // the limits' version at which the flow was last under them
	// bypassUntil is set when a wait times out, so that the calls queued behind the
	// held bytes can finish. They count as sent.
	bypassUntil time.Time

	sentGoAway bool // belongs to the goroutine that reads the server
}

func (s *Server) newLimiter(f *flow, feed *feed) *limiter {
	return &limiter{
		flow: f, feed: feed, limits: s.cfg.Limits, catchUp: s.CatchUp, flushTap: s.cfg.Taps.tap.Flush,
		refused: func(why string) { s.recordAnswered(f, nil, store.Record{Error: why}) },
	}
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

// relayed takes the plaintext of a relayed flow that is over a limit.
func (l *limiter) relayed(fromClient bool, p []byte) {
	if !fromClient {
		l.goAway()
		l.feed.Data(false, p)
		return
	}
	if !l.begun {
		l.begun = true
		l.feed.markForwardedAt(time.Now())
	}
	l.feed.Data(true, p)
	if len(p) > controlBytes {
		l.admit(0, false)
	}
}

// goAway tells an HTTP/2 client, once, to finish its streams and to make new calls
// on another connection.
func (l *limiter) goAway() {
	if !l.sentGoAway && l.feed.mayGoAway() {
		l.sentGoAway = true
		client, _, _ := l.flow.reading()
		_, _ = client.Write([]byte(wire.GoAway)) // the relay's own write fails too
	}
}

// tapped takes n bytes of a tapped client's, which has sent others before them
// since its hello. It returns false if it has hung up.
func (l *limiter) tapped(before, n int) bool {
	first := before <= finishBytes+controlBytes+recordBytes
	if !l.begun && !first {
		l.feed.parse()
		l.feed.markForwardedAt(l.flow.lastActive())
	}
	l.begun = true
	n -= max(finishBytes-before, 0)
	return n <= controlBytes+recordBytes || l.admit(n, first)
}

// admit returns true when the client's latest bytes may go on, or else hangs up.
func (l *limiter) admit(ciphertext int, first bool) bool {
	l.flushTap()
	l.feed.parse() // which counts the client's last call
	var over limit.Excess
	checked := l.under
	isOver := func() bool { // a budget can be raised while a call waits
		if version := l.limits.Version(); version != checked {
			over, checked = l.limits.Check(l.flow.caller, l.catchUp), version
			if over.Billed == "" {
				l.under = version
			}
		}
		return over.Billed != ""
	}
	for began := time.Now(); isOver() && began.After(l.bypassUntil) && !l.flow.isClosed(); l.flushTap() {
		h := held{feedState: l.feed.state(), ciphertext: ciphertext, first: first, waited: time.Since(began)}
		why := ""
		for _, payer := range h.Payers {
			why = cmp.Or(why, l.limits.Refusal(over, payer))
		}
		h.refused, h.clientGone, h.delivered = why != "", l.flow.abandoned(), l.flow.delivered()
		switch h.judge() {
		case keepHolding:
			time.Sleep(min(time.Millisecond+h.waited/8, 20*time.Millisecond))
			continue
		case forwardRead:
			l.feed.markForwarded(h.feedState)
			return true
		case hangUp:
			why = cmp.Or(why, over.Billed)
			if h.Unsent == 0 {
				l.refused(why)
			}
			l.feed.markBlocked(h.until, why)
			l.flow.hangUp()
			return false
		case timedOut:
			l.bypassUntil = time.Now().Add(briefLag)
		case forwardUnread:
		}
		break
	}
	l.feed.markForwardedAt(time.Now())
	return true
}

// held is what is known of bytes that are held back, on a flow that is over a limit.
type held struct {
	feedState
	ciphertext int  // their size, which the feed must account for; 0 if it has the very bytes
	first      bool // no call can have come before them
	waited     time.Duration
	refused    bool // the feed shows an unsent request for paid work that is past the limit
	clientGone bool
	delivered  bool // the client has been sent all that the feed has seen
}

type verdict int

const (
	keepHolding   verdict = iota
	forwardRead           // the feed has them, and they start no paid work
	forwardUnread         // the feed does not have them, and there is no reason to wait
	timedOut
	hangUp
)

// judge is the decision on whether a user's call is cut. It is a pure function.
func (h held) judge() verdict {
	read, late := h.unsent >= h.ciphertext, h.waited > briefLag
	switch {
	case !h.readable, h.last.IsZero() && !h.first: // it is a gap
		return forwardUnread
	case !h.refused && read:
		return forwardRead
	case h.waited > longestWait:
		return timedOut
	}
	if !h.refused {
		// On HTTP/1 the bytes can only belong to a request that is open.
		if open := h.Sent+h.Unsent+len(h.Payers) > 0; open && (!h.multiplexed || late) {
			return forwardUnread
		}
		// close_notify is not plaintext, so the tap will never account for it.
		if late && h.clientGone {
			return forwardUnread
		}
	}
	due := h.refused && (read || late) || h.waited > longLag
	if due && h.Sent == 0 && h.delivered { // no other call would be cut
		return hangUp
	}
	return keepHolding
}
