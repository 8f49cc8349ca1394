package daemon

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/memo"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/store"
)

func init() { addFeature(startLimits) }

// limits are the budgets as the daemon enforces them.
type limits struct {
	budgets  atomic.Pointer[[]budget.Budget]
	blocking atomic.Bool // any budget blocks
	capped   atomic.Bool // any run has ever had a cap
	changed  chan struct{}
	version  atomic.Int64 // grows with each edit and each cost that counts

	tallies tallies
	// byUse has when each key made its last call, if that was paid by use. A plan's
	// token pays so for extra usage.
	byUse *memo.Map[string, time.Time]

	mu sync.Mutex // guards unstored
	// unstored is the billed and the plan cost, by project, of the records that
	// have come while the store has a problem.
	unstored map[string][2]money.USD
}

func (l *limits) change() {
	l.version.Add(1)
	signalOnce(l.changed)
}

// A spendCap is the limit of one `hmeter run --max-cost`.
type spendCap struct {
	limit  money.USD
	spent  atomic.Int64
	warned atomic.Bool // of an unpriced call
}

func startLimits(d *daemon) (func(), error) {
	l := &d.limits
	l.changed, l.unstored = make(chan struct{}, 1), map[string][2]money.USD{}
	l.byUse = memo.New[string, time.Time](1024)
	l.budgets.Store(new([]budget.Budget))
	d.loadBudgets()
	d.edits.AfterEach(d.loadBudgets) // the others change what has been spent
	control.Cap.Handle(d.server, func(ctx context.Context, peer control.Peer, limit money.USD) (control.None, error) {
		a, err := d.runOfPeer(peer)
		if err != nil {
			return control.None{}, err
		}
		// The run may have begun under an earlier daemon.
		began := time.Now().Add(a.root.Start - attribution.Now() - time.Second)
		c := &spendCap{limit: limit}
		if sum, err := query.Sum(ctx, d.store.Reader, query.Query{Filter: query.Filter{
			Period: period.Period{Since: began}, Where: map[query.Dim][]string{query.Run: {a.run}},
		}}); err == nil {
			c.spent.Store(int64(sum.Total.Cost()))
		}
		l.capped.Store(true)
		a.cap.Store(c)
		l.change()
		return control.None{}, nil
	})
	d.onRecord = append(d.onRecord, d.count)
	d.onLive = append(d.onLive, func() { d.background.Go(d.watchPassiveFlows) })
	return nil, nil
}

// runOfPeer returns the attachment of the `hmeter run` that is calling.
func (d *daemon) runOfPeer(peer control.Peer) (*attachment, error) {
	p, err := attribution.Lookup(peer.PID)
	if err != nil {
		return nil, err
	}
	if a := d.attachments.of(callerOf(p)); a != nil && a.root == p.ID {
		return a, nil
	}
	return nil, fmt.Errorf("process %d is not attached", peer.PID)
}

func (d *daemon) loadBudgets() {
	budgets, err := budget.Load(d.ctx, d.store.Reader)
	if err != nil {
		d.log.Error("read the budgets", "error", err)
		return
	}
	d.limits.budgets.Store(&budgets)
	d.limits.blocking.Store(slices.ContainsFunc(budgets, func(b budget.Budget) bool { return b.Block }))
	d.limits.change()
}

// count adds a record to the caps of its run and of the runs around that.
func (d *daemon) count(r *store.Record) {
	l := &d.limits
	if l.blocking.Load() && r.Usage != store.None && r.Key != "" {
		var paid time.Time
		if r.Billing == store.API {
			paid = time.Now()
		}
		l.byUse.Put(r.Key, paid)
	}
	if r.Cost == nil || *r.Cost == 0 {
		return
	}
	// A poll repeats the cost of a response that was counted as it was made.
	if l.capped.Load() && r.Run != "" && (r.Method != "GET" || r.WebSocket) {
		for a := d.attachments.ofRun(r.Run); a != nil; a = a.outer {
			if c := a.cap.Load(); c != nil {
				c.spent.Add(int64(*r.Cost))
			}
		}
	}
	if l.blocking.Load() && d.store.Health().Problem != "" {
		l.mu.Lock()
		sums := l.unstored[r.Project]
		if r.Billing == store.Plan {
			sums[1] += *r.Cost
		} else {
			sums[0] += *r.Cost
		}
		l.unstored[r.Project] = sums
		l.mu.Unlock()
	}
	if l.blocking.Load() || l.capped.Load() {
		l.change()
	}
}

// limitsOn returns the caps and blocking budgets that bind a caller.
func (d *daemon) limitsOn(c *caller) (caps []*spendCap, budgets []budget.Budget) {
	if d.limits.capped.Load() {
		for a := d.attachments.of(c); a != nil; a = a.outer {
			if c := a.cap.Load(); c != nil {
				caps = append(caps, c)
			}
		}
	}
	if d.limits.blocking.Load() {
		project := d.origin(c)().Project
		for _, b := range *d.limits.budgets.Load() {
			if b.Block && b.Covers(project) {
				budgets = append(budgets, b)
			}
		}
	}
	return caps, budgets
}

func (d *daemon) limited(c *caller) bool {
	caps, budgets := d.limitsOn(c)
	return len(caps)+len(budgets) > 0
}

// An excess says why a caller may start no further paid work. It is zero under the limits.
type excess struct {
	billed string
	onPlan string // "" if no limit that is reached counts what a plan covers
}

// extraUsageMemory is how long a plan's token that has paid by use is taken to go
// on so. Only a call that is let through can show that it no longer does.
const extraUsageMemory = time.Hour

// bars returns why a payer's request is refused, or "".
func (d *daemon) bars(over excess, payer meter.Payer) string {
	if paid, _ := d.limits.byUse.Get(payer.Key); payer.Plan && time.Since(paid) > extraUsageMemory {
		return over.onPlan
	}
	return over.billed
}

// overLimit counts every call that has ended. When it cannot tell, the caller is
// under its limits.
func (d *daemon) overLimit(c *caller) excess {
	if !d.limited(c) {
		return excess{}
	}
	return d.limitReached(c, d.settle())
}

// limitReached is overLimit for what has been counted so far.
func (d *daemon) limitReached(c *caller, unstored map[string][2]money.USD) (over excess) {
	caps, budgets := d.limitsOn(c)
	for _, c := range caps {
		if spent := money.USD(c.spent.Load()); spent >= c.limit {
			why := fmt.Sprintf("%sthe command has cost %s, and its --max-cost budget is %s", budget.Blocked, spent, c.limit)
			return excess{why, why}
		}
	}
	for _, b := range budgets {
		s, err := b.Status(d.ctx, d.store.Reader, time.Now())
		if err != nil {
			d.log.Warn("sum a budget's spend", "error", err)
		}
		for project, sums := range unstored {
			if b.Covers(project) {
				if s.Spent += sums[0]; b.WithPlan {
					s.Spent += sums[1]
				}
			}
		}
		if s.Spent >= b.Limit {
			why := fmt.Sprintf("%s%s, until %s; see `hmeter budget list`", budget.Blocked, s, s.Until.Format(time.DateOnly))
			if over.billed = cmp.Or(over.billed, why); b.WithPlan {
				over.onPlan = cmp.Or(over.onPlan, why)
			}
		}
	}
	return over
}

// settle has the calls that have ended counted and stored. It returns the cost
// of those that the store cannot take.
func (d *daemon) settle() map[string][2]money.USD {
	ctx, cancel := context.WithTimeout(d.ctx, 2*time.Second)
	defer cancel()
	d.catchUp(ctx)
	l := &d.limits
	stored := d.store.Health().Problem == ""
	if stored && l.blocking.Load() {
		_ = d.store.Flush(ctx) // what it has not taken counts at the next call
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if stored {
		clear(l.unstored)
	}
	return maps.Clone(l.unstored)
}

// watchPassiveFlows enforces the limits on the connections that hmeter cannot
// answer on. A tapped one is checked for as long as it is under a limit. A relayed
// one is closed when idle, to come back through the gate, and until then is checked
// only once it is over.
func (d *daemon) watchPassiveFlows() {
	var again <-chan time.Time
	for {
		select {
		case <-d.live.Done():
			return
		case <-d.limits.changed:
		case <-again:
		}
		again = nil
		unstored := sync.OnceValue(d.settle)
		for _, f := range d.flows.all() {
			feed := f.passiveFeed()
			checked := feed != nil && d.limited(feed.who)
			if checked && feed.via == store.ViaTLS {
				if f.idle() {
					f.hangUp()
					continue
				}
				checked, again = d.limitReached(feed.who, unstored()).billed != "", time.After(100*time.Millisecond)
			}
			switch {
			case feed == nil:
			case !checked:
				f.hold.Store(nil)
			case f.hold.CompareAndSwap(nil, new(hold)):
				d.log.Info("an open connection came under a limit", "pid", f.PID, "host", feed.host)
			}
		}
		time.Sleep(10 * time.Millisecond) // so that a flood of records costs few rounds
	}
}
