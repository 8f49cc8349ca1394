package daemon

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/internal/sink/metrics"
	"github.com/hmeter/hmeter/internal/sink/otlp"
	"github.com/hmeter/hmeter/internal/sink/team"
	"github.com/hmeter/hmeter/store"
)

// sinks send the stored records on: to PostgreSQL, OTLP and Prometheus.
type sinks struct {
	db       *store.Writer
	log      *slog.Logger
	running  sync.WaitGroup
	statuses []func(context.Context) sink.Status
	finish   []func()
	outdated bool // the config has changed
}

// startSinks starts those that the config names. They run until ctx ends.
func startSinks(ctx context.Context, s settings, db *store.Writer) *sinks {
	ss, cfg := &sinks{db: db, log: s.log}, s.config
	policy := sink.NewPolicy(cfg.Share)
	if cfg.Sync != nil {
		if to, err := team.New(cfg.Sync.To, cfg.Sync.PasswordFile); err != nil {
			ss.failed("postgres", err)
		} else {
			f := ss.follow(ctx, "postgres", to.String(), team.NewSyncer(to, s.paths, policy), to.Close)
			ss.statuses = append(ss.statuses, f.Status)
		}
	}
	if cfg.OTLP != nil && !otlp.Disabled() {
		if sender, err := otlp.New(ctx, *cfg.OTLP, db, policy); err != nil {
			ss.failed("otlp", err)
		} else {
			f := ss.follow(ctx, "otlp", sender.Target(), sender, sender.Close)
			ss.statuses = append(ss.statuses, func(ctx context.Context) sink.Status { return sender.WithDrops(f.Status(ctx)) })
		}
	}
	if cfg.Prometheus != nil {
		mark, _ := db.Mark() // it holds even if the disk is failing
		h := metrics.New(ctx, db.Reader, mark, policy, s.log, time.Now())
		ss.running.Go(func() { h.Serve(ctx, cfg.Prometheus.Listen) })
		ss.statuses = append(ss.statuses, h.Status)
	}
	return ss
}

// lastSend bounds the attempt to deliver the last records at exit.
const lastSend = 3 * time.Second

// follow keeps a sink up to date.
func (ss *sinks) follow(ctx context.Context, name, target string, sender sink.Sender, closeSender func()) *sink.Follower {
	f := sink.NewFollower(name, target, ss.db, sender, ss.log)
	ss.running.Go(func() { f.Run(ctx) })
	ss.finish = append(ss.finish, func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastSend)
		defer cancel()
		if !ss.outdated && ss.db.Flush(ctx) == nil {
			f.Finish(ctx)
		}
		closeSender()
	})
	return f
}

// failed shows a sink that cannot start. It is no reason to stop metering, as the
// records wait in the store.
func (ss *sinks) failed(name string, err error) {
	ss.log.Warn("a sink cannot start", "sink", name, "error", err)
	ss.statuses = append(ss.statuses, func(ctx context.Context) sink.Status {
		return sink.Status{Name: name, LastError: err.Error()}.WithBacklog(ctx, ss.db.Reader, 0)
	})
}

func (ss *sinks) describe(ctx context.Context, s *control.Status) {
	for _, status := range ss.statuses {
		s.Sinks = append(s.Sinks, control.Sink(status(ctx)))
	}
}

// leaveToSuccessor keeps the last records from being sent under a config that is no longer in force.
func (ss *sinks) leaveToSuccessor() { ss.outdated = true }

func (ss *sinks) close() {
	ss.running.Wait()
	for _, finish := range slices.Backward(ss.finish) {
		finish()
	}
}
