package daemon

import (
	"cmp"
	"context"
	"net/http"
	"sync"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/data/replay"
	"github.com/hmeter/hmeter/internal/engine/proxy"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/store"
)

func init() { addFeature(startReplay) }

// A playback answers the calls of one `hmeter run --replay`.
type playback struct {
	*replay.Player
	forward bool

	mu    sync.Mutex
	tally control.Replayed
}

func startReplay(d *daemon) (func(), error) {
	control.Replay.Handle(d.server, func(ctx context.Context, peer control.Peer, req control.ReplayRequest) (control.None, error) {
		a, err := d.runOfPeer(peer)
		if err != nil {
			return control.None{}, err
		}
		player, err := replay.NewPlayer(ctx, d.paths, &d.config.Record, req.IDs)
		if err == nil {
			d.replaying.Store(true)
			a.replay.Store(&playback{Player: player, forward: req.Forward})
		}
		return control.None{}, err
	})
	control.ReplayTally.Handle(d.server, func(_ context.Context, peer control.Peer, _ control.None) (tally control.Replayed, err error) {
		a, err := d.runOfPeer(peer)
		if err == nil && a.replay.Load() != nil {
			a.replay.Load().note(func(t *control.Replayed) { tally = *t })
			a.replay.Load().Forget() // the run is over; what it left running gets no answers
		}
		return tally, err
	})
	return nil, nil
}

// replayOf returns the innermost replay that a caller is under, or nil.
func (d *daemon) replayOf(c *caller) *playback {
	if !d.replaying.Load() {
		return nil
	}
	for a := d.attachments.of(c); a != nil; a = a.outer {
		if p := a.replay.Load(); p != nil && a.reads(c) {
			return p
		}
	}
	return nil
}

func (p *playback) note(change func(*control.Replayed)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.tally)
}

const noRecording = "hmeter has no recording of this call; record it with `hmeter run --record`, or add --forward"

// answer returns true if the request is not to be forwarded.
func (p *playback) answer(g *gate, w http.ResponseWriter, r *http.Request, route provider.Endpoint, socket bool) bool {
	played := func(of *store.Record) {
		g.d.answered(g.f, r, store.Record{Status: of.Status, Model: of.Model, WebSocket: of.WebSocket})
		if of.Usage != store.None {
			p.note(func(t *control.Replayed) { t.Answered++ })
		}
	}
	missed := func() { p.note(func(t *control.Replayed) { t.Missed++ }) }
	if socket && p.HasSocket(r) {
		p.ServeSocket(w, r, played, func() string {
			missed()
			return proxy.ErrorBody(route.Shape, "no_recording", noRecording)
		})
		return true
	}
	if socket { // a client that can do without one then makes a plain request
		if !p.forward {
			http.Error(w, noRecording, http.StatusUpgradeRequired)
		}
		return !p.forward
	}
	if of := p.Answer(w, r); of != nil {
		played(of)
		return true
	}
	if route.Billable() {
		missed()
	}
	if !p.forward {
		g.refuse(w, r, route, "no_recording", noRecording)
	}
	return !p.forward
}

// unanswerable notes a connection that cannot be terminated, and returns why it is refused.
func (p *playback) unanswerable(o obstacle) string {
	why := cmp.Or(o.detail, o.reason)
	p.note(func(t *control.Replayed) { t.Refused, t.Why, t.Fix = t.Refused+1, why, o.fix })
	return "hmeter refused a connection that it cannot answer from recordings: " + why
}
