package dashboard

import (
	"cmp"
	"context"
	"iter"
	"net/http"

	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

// A source is a database of records: this machine's or a team's.
type source interface {
	query.Source
	Records(context.Context, query.Filter) iter.Seq2[*store.Record, error]
	Latest(context.Context, query.Filter) iter.Seq2[*store.Record, error]
	Find(ctx context.Context, id string) (*store.Record, error)
}

// A snapshot is the records as one request reads them. Its methods are the routes.
type snapshot struct {
	opts  *Options
	db    source
	local *store.Reader // nil for a team's database
}

// read calls ask with this machine's records as they are at one moment, or with the team's.
func (s *Server) read(ctx context.Context, ask func(*snapshot) error) (err error) {
	if s.local == nil {
		return ask(&snapshot{&s.opts, s.opts.Team, nil})
	}
	fault := s.local.Together(ctx, func(r *store.Reader) error {
		if err = ask(&snapshot{&s.opts, r, r}); statusOf(err) == http.StatusInternalServerError {
			return err // let the store explain its own errors
		}
		return nil
	})
	return cmp.Or(fault, err)
}
