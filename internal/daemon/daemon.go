// Package daemon joins the stages of a request's way, from a diverted connection
// to a stored record, and runs them as one process.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/data/edit"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
	"github.com/hmeter/hmeter/tlsmitm"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

// A daemon is one run of capture, from `up` to the end of its last stream.
type daemon struct {
	paths  paths.Paths
	opts   control.Options
	config *config.Config
	digest string // of the config file
	owner  int
	since  time.Time
	log    *slog.Logger

	// live ends when diversion does. ctx ends later, when the last stream has
	// ended or been cut.
	live, ctx   context.Context
	unlive, end context.CancelFunc
	background  sync.WaitGroup // goroutines that end with live or ctx

	hosts      *provider.Hosts
	ca         *tlsmitm.CA
	trust      *trust.Store
	terminator *tlsmitm.Terminator
	projects   *attribution.Projects
	prices     *price.Table
	meter      *meter.Meter
	store      *store.Writer
	edits      *edit.Env
	server     *control.Server
	lock       *lock
	socket     *socket

	diversion   diversion
	targets     targets
	flows       flows
	feeds       set[*feed]
	attachments attachments
	places      places
	requests    atomic.Int64
	memory      memory
	selfTests   selfTests
	pendingGaps pending

	limits    limits
	replaying atomic.Bool // any run has ever replayed

	hooks
	routing  routing
	taps     taps
	stops    []func() // run in reverse at exit
	released sync.Once
}

// hooks are how features take part. They are set while the features start, and
// only read from then on.
type hooks struct {
	// onRecord sees each finished record. It must neither block nor change it.
	onRecord []func(*store.Record)
	// onStatus adds to the status.
	onStatus []func(context.Context, *control.Status)
	// onAttach learns of an attachment once it is in force, and adds to the answer.
	onAttach []func(context.Context, *attribution.Process, control.AttachRequest, *control.Attached)
	// onDetach learns which processes are no longer attached.
	onDetach []func([]attribution.ID)
	// tee is given each call as it begins; see meter.Options.
	tee func(store.Record, *wire.Request) wire.Exchange
	// onLive runs once the self-test has passed and the CA is installed.
	onLive []func()
	// onFlush hands the feeds all that has happened so far.
	onFlush []func(context.Context)
	// onDrain may wait, after `down`, for streams that are not relayed. It must
	// return when its context ends.
	onDrain []func(context.Context)
}

// A feature is a part of the daemon with a file of its own. It starts when the
// store is open, before anything is diverted. stop, which may be nil, is called
// after the last record and before the store closes.
type feature func(*daemon) (stop func(), err error)

var features []feature

func addFeature(f feature) { features = append(features, f) }

// open makes every stage ready. Nothing is diverted yet.
func (d *daemon) open() (err error) {
	d.hosts = d.config.MeteredHosts()
	if d.ca, err = tlsmitm.LoadCA(d.paths.Keys(), d.hosts.Constraints(), time.Now); err != nil {
		return err
	}
	d.trust = trust.NewStore(d.paths.Certs(), d.paths.State())
	d.terminator = tlsmitm.NewTerminator(d.ca, d.trust.Roots)
	d.projects = d.config.ProjectFinder(d.paths)
	d.places = newPlaces()
	if d.prices, err = price.Load(d.paths, d.config.Prices); err != nil {
		d.log.Warn("the saved prices were left out", "error", err)
	}
	if d.store, err = store.OpenWriter(d.paths.DB()); err != nil {
		return err
	}
	d.atExit(func() {
		if err := d.store.Close(); err != nil {
			d.log.Error("close the store", "error", err)
		}
	})
	d.server = control.NewServer(func() int { return d.owner })
	d.edits = &edit.Env{Paths: d.paths, Store: d.store}
	edit.Serve(d.server, d.edits)
	d.serveRoutes()
	for _, start := range features {
		stop, err := start(d)
		if err != nil {
			return err
		}
		if stop != nil {
			d.atExit(stop)
		}
	}
	d.meter = d.newMeter(d.emit, d.tee)
	return nil
}

func (d *daemon) newMeter(emit func(store.Record), tee func(store.Record, *wire.Request) wire.Exchange) *meter.Meter {
	return meter.New(meter.Options{
		Hosts: d.hosts, Emit: emit, Tee: tee,
		Throttle: func() { d.store.Pace(d.ctx) },
		Price: func(r *store.Record, u provider.Usage) {
			cost := d.prices.Cost(r.Provider, r.Model, r.Time, &u)
			r.Cost, r.CacheSaved = cost.Total, cost.CacheSaved
		},
	})
}

// emit takes a finished record.
func (d *daemon) emit(r store.Record) {
	if r.Usage != store.None {
		d.requests.Add(1)
	}
	d.store.Put(r)
	for _, see := range d.onRecord {
		see(&r)
	}
}

// installCA comes after the self-test, so that a failed `up` changes no trust store.
func (d *daemon) installCA() error {
	err := d.trust.Install(d.ctx, d.ca.Roots())
	if errors.Is(err, trust.ErrSystemStore) {
		d.log.Warn("install the CA", "error", err)
		d.onStatus = append(d.onStatus, func(_ context.Context, s *control.Status) {
			s.Notes = append(s.Notes, control.Note{Code: "trust-store", Text: err.Error(), Fix: "see `hmeter doctor`, or start programs with `hmeter run`"})
		})
		return nil
	}
	if err != nil {
		return fmt.Errorf("install the CA: %w", err)
	}
	return nil
}

func (d *daemon) atExit(stop func()) { d.stops = append(d.stops, stop) }

// close undoes all that has been set up, however far that got.
func (d *daemon) close() {
	d.release()
	d.end()
	d.flows.cut()
	d.closeBackends()
	d.background.Wait()
	for _, f := range d.feeds.all() {
		f.close(errStopped)
	}
	d.pendingGaps.Wait()
	if d.meter != nil {
		d.meter.Wait()
	}
	for _, stop := range slices.Backward(d.stops) {
		stop()
	}
}

var errStopped = errors.New("hmeter was stopped")
