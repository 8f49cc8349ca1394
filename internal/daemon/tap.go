package daemon

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hmeter/hmeter/ebpf/tap"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
	"github.com/hmeter/hmeter/tlsmitm"
)

func init() { addFeature(startTaps) }

// longestHold is how long a hello waits for probes. It is reached only on a
// hung file system, and is below the time that clients allow for a handshake.
const longestHold = 5 * time.Second

var errTapOff = errors.New("it is turned off in the config")

// taps reads the plaintext of processes that are not shown the CA.
type taps struct {
	tap.Tap
	attached set[*caller]       // joined because they are attached
	joined   set[*joinedStream] // connections that were open before that
	claims   func() (*os.File, error)
}

func startTaps(d *daemon) (stop func(), err error) {
	d.taps.claims = sync.OnceValues(d.openClaims)
	d.onFlush = append(d.onFlush, func(context.Context) {
		d.taps.Flush()
		d.pendingGaps.Wait()
	})
	d.onDetach = append(d.onDetach, d.leaveTaps)
	d.onDrain = append(d.onDrain, d.drainTaps)
	d.background.Go(func() {
		<-d.ctx.Done()
		if err := d.taps.Close(); err != nil {
			d.log.Warn("close the tap", "error", err)
		}
	})
	return nil, nil
}

func (f *flow) tapConn() tap.Conn {
	return tap.Conn{PID: f.PID, Src: f.Src, Dst: f.Dst, Hello: f.hello.Raw, Host: f.host}
}

// exclude keeps the tap off a flow that is about to be terminated, should its
// process be attached. Call release when the flow has ended.
func (t *taps) exclude(f *flow) (release func()) { return t.Exclude(f.tapConn()) }

// spliceTapped splices a flow to its end, and meters it by the tap. After an
// error nothing has been sent, and the error says why in words fit for a gap.
func (d *daemon) spliceTapped(f *flow) error {
	if !d.config.Tap.On() {
		return errTapOff
	}
	ctx, cancel := context.WithTimeout(d.ctx, longestHold)
	defer cancel()
	feed := d.newFeed(source{host: f.host, port: f.Dst.Port(), via: store.ViaTap, who: f.who})
	f.closeWhen(nil, func() bool {
		d.taps.Flush()
		return feed.idle()
	})
	reading, err := d.taps.Read(ctx, f.tapConn(), tappedFlow{tapSink{feed}, f})
	if err != nil {
		f.closeWhen(nil, nil)
		feed.close(err)
		return err
	}
	if f.readBy(feed); f.gated {
		f.hold.CompareAndSwap(nil, new(hold))
	}
	defer reading.Close()
	if server := d.dial(f); server != nil {
		f.answered = true
		count := &tappedBytes{flow: f, feed: feed, reading: reading, hello: len(f.hello.Raw)}
		_ = tlsmitm.Relay(tlsmitm.Plain(f.TCPConn, f.hello.Raw), tlsmitm.Plain(server, nil), count) // both ends have seen it
	}
	return nil
}

// tappedBytes tells the tap how much its client sends, by which it knows that
// there was plaintext to see.
type tappedBytes struct {
	flow    *flow
	feed    *feed
	reading *tap.Reading
	hello   int // how much of it, and of other handshake records, is still to pass
	sent    int // after that
}

// TLS records, from RFC 8446.
const (
	recordHeader       = 5 // a type, a version and a length
	changeCipherRecord = 20
	handshakeRecord    = 22
)

func (b *tappedBytes) Data(fromClient bool, p []byte) {
	if fromClient {
		// A server can ask for a second hello, which is no more a call than the first.
		for b.sent == 0 && b.hello+recordHeader <= len(p) && (p[b.hello] == changeCipherRecord || p[b.hello] == handshakeRecord) {
			b.hello += recordHeader + int(binary.BigEndian.Uint16(p[b.hello+3:]))
		}
		n := max(len(p)-b.hello, 0)
		if h := b.flow.hold.Load(); h != nil && !h.tapped(b.flow, b.feed, b.sent, n) {
			return
		}
		b.reading.Sent(n)
		b.hello, b.sent = max(b.hello-len(p), 0), b.sent+n
	}
	b.flow.touch()
}

func (*tappedBytes) End(bool) {}

// A tapSink passes what the tap reads to a feed.
type tapSink struct{ feed *feed }

func (s tapSink) Data(from wire.Side, at time.Time, p []byte) { s.feed.dataAt(from, at, p) }

func (s tapSink) End(_ time.Time, err error) {
	// The tap cannot tell which side closed, and a body may run until that.
	if err == nil {
		s.feed.End(false)
	} else if errors.Is(err, tap.ErrLost) {
		err = unread(err)
	}
	s.feed.d.pendingGaps.Go(func() { s.feed.close(err) }) // it may wait for a project
}

// unread marks the end of a feed whose traffic goes on, so that a call in flight
// is recorded as unknown and not as cut.
func unread(cause error) error { return fmt.Errorf("%w: %w", meter.ErrUnread, cause) }

func (d *daemon) tapMissed(s source, err error) {
	reason, fix := "tap lost data", "its next connection is read again; if this recurs, run `hmeter trust --shell` and restart it"
	if errors.Is(err, tap.ErrUnseen) {
		reason, fix = "tap saw nothing", "make it trust the CA, as `hmeter run` does, and restart it"
	}
	d.gap(s.who, s.host, reason, err.Error(), fix)
}

// A tappedFlow is the sink of a connection that the daemon splices.
type tappedFlow struct {
	tapSink
	flow *flow
}

func (t tappedFlow) Missed(err error) {
	t.feed.missed.Store(true)
	t.flow.closeWhen(nil, nil) // the feed no longer knows when it is idle
	if o := t.flow.suspicion; o != nil && errors.Is(err, tap.ErrUnseen) {
		t.feed.d.gap(t.feed.who, t.feed.host, o.reason, o.detail, o.fix)
		return
	}
	t.feed.d.tapMissed(t.feed.source, err)
}
