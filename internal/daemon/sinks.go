package daemon

import (
	"context"
	"time"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/internal/sink/metrics"
	"github.com/hmeter/hmeter/internal/sink/otlp"
	"github.com/hmeter/hmeter/internal/sink/team"
)

func init() {
	addFeature(startSync)
	addFeature(startOTLP)
	addFeature(startMetrics)
}

// lastSend bounds the attempt to deliver the last records at exit.
const lastSend = 3 * time.Second

func startSync(d *daemon) (func(), error) {
	if d.config.Sync == nil {
		return nil, nil
	}
	db, err := team.New(d.config.Sync.To, d.config.Sync.PasswordFile)
	if err != nil {
		return d.sinkFailed("postgres", err)
	}
	return d.follow("postgres", db.String(), team.NewSyncer(db, d.paths, sink.NewPolicy(d.config.Share)), db.Close), nil
}

func startOTLP(d *daemon) (func(), error) {
	if d.config.OTLP == nil || otlp.Disabled() {
		return nil, nil
	}
	s, err := otlp.New(d.ctx, *d.config.OTLP, d.store, sink.NewPolicy(d.config.Share))
	if err != nil {
		return d.sinkFailed("otlp", err)
	}
	return d.follow("otlp", s.Target(), s, s.Close), nil
}

func startMetrics(d *daemon) (func(), error) {
	if d.config.Prometheus == nil {
		return nil, nil
	}
	h, err := metrics.New(d.ctx, d.store.Reader, sink.NewPolicy(d.config.Share), d.log, time.Now())
	if err != nil {
		return d.sinkFailed("prometheus", err)
	}
	d.background.Go(func() { h.Serve(d.live, d.config.Prometheus.Listen) })
	d.showSink(h.Status)
	return nil, nil
}

// follow keeps a sink up to date, and returns what ends that.
func (d *daemon) follow(name, target string, s sink.Sender, closeSender func()) (stop func()) {
	f := sink.NewFollower(name, target, d.store, s, d.log)
	d.background.Go(func() { f.Run(d.live) })
	d.showSink(f.Status)
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastSend)
		defer cancel()
		if d.store.Flush(ctx) == nil {
			f.Finish(ctx)
		}
		closeSender()
	}
}

// sinkFailed shows a sink that cannot start. It is no reason to stop metering,
// as the records wait in the store.
func (d *daemon) sinkFailed(name string, err error) (func(), error) {
	d.log.Warn("a sink cannot start", "sink", name, "error", err)
	d.showSink(func(ctx context.Context) sink.Status {
		return sink.Status{Name: name, LastError: err.Error()}.WithBacklog(ctx, d.store.Reader, 0)
	})
	return nil, nil
}

func (d *daemon) showSink(status func(context.Context) sink.Status) {
	d.onStatus = append(d.onStatus, func(ctx context.Context, s *control.Status) {
		s.Sinks = append(s.Sinks, control.Sink(status(ctx)))
	})
}
