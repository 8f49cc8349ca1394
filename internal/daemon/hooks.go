package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/sink/hook"
	"github.com/hmeter/hmeter/store"
)

// hooks are the config's [[hook]] commands.
type hooks struct {
	running    []*hook.Hook
	filters    []*recording.Filter
	configFile string
	log        *slog.Logger
}

func startHooks(s settings) (*hooks, error) {
	hs := &hooks{configFile: s.paths.Config, log: s.log}
	for _, c := range s.config.Hooks {
		filter, err := recording.OpenFilter(s.paths, []string{c.Filter})
		if err != nil {
			return nil, err
		}
		hs.filters = append(hs.filters, filter)
	}
	for i, c := range s.config.Hooks {
		hs.running = append(hs.running, hook.Start(c, s.owner, hs.filters[i].Match))
	}
	return hs, nil
}

func (hs *hooks) send(r *store.Record) {
	for _, h := range hs.running {
		h.Send(r)
	}
}

func (hs *hooks) describe(_ context.Context, s *control.Status) {
	for i, h := range hs.running {
		// A hook goes by its number, since its command may hold a secret.
		if health := h.Health(); health.Lost > 0 {
			note := control.Note{Code: "hook", Text: fmt.Sprintf("hook %d missed %s", i+1, tty.Count(health.Lost, "record"))}
			if health.Problem != "" {
				note.Text, note.Fix = note.Text+": "+health.Problem, "check its [[hook]] in "+hs.configFile
			}
			s.Notes = append(s.Notes, note)
		}
	}
}

func (hs *hooks) close() {
	var closing sync.WaitGroup
	for i, h := range hs.running {
		closing.Go(func() {
			h.Close()
			_ = hs.filters[i].Close() // it was only read
			if health := h.Health(); health.Lost > 0 {
				hs.log.Warn("a hook missed records", "hook", i+1, "records", health.Lost, "error", health.Problem)
			}
		})
	}
	closing.Wait()
}
