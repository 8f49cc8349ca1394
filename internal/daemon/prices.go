package daemon

import (
	"context"
	"log/slog"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/data/ledger"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/store"
)

// prices are the rates of new calls.
type prices struct {
	table *price.Table
	log   *slog.Logger
}

func loadPrices(s settings) prices {
	table, err := price.Load(s.paths, s.config.Prices)
	if err != nil {
		s.log.Warn("the saved prices were left out", "error", err)
	}
	return prices{table, s.log}
}

func (p prices) set(r *store.Record, u provider.Usage) {
	cost := p.table.Cost(r.Provider, r.Model, r.Time, &u)
	r.Cost, r.CacheSaved = cost.Total, cost.CacheSaved
}

// reload has new calls priced as `prices update` and `reprice` last saw.
func (p prices) reload(from paths.Paths) {
	table, err := ledger.Prices(from)
	if err != nil {
		p.log.Warn("the prices were not read again", "error", err)
		return
	}
	p.table.Replace(table)
}

func (p prices) describe(_ context.Context, s *control.Status) {
	if note := p.table.Note(time.Now()); note != "" {
		s.Notes = append(s.Notes, control.Note{Code: "prices", Text: note})
	}
}
