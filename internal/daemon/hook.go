package daemon

import (
	"context"
	"fmt"
	"sync"

	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/sink/hook"
)

func init() { addFeature(startHooks) }

func startHooks(d *daemon) (func(), error) {
	filters := make([]*recording.Filter, len(d.config.Hooks))
	for i, c := range d.config.Hooks {
		var err error
		if filters[i], err = recording.OpenFilter(d.paths, []string{c.Filter}); err != nil {
			return nil, err
		}
	}
	var running []*hook.Hook
	for i, c := range d.config.Hooks {
		h := hook.Start(c, d.owner, filters[i].Match)
		running, d.onRecord = append(running, h), append(d.onRecord, h.Send)
	}
	d.onStatus = append(d.onStatus, func(_ context.Context, s *control.Status) {
		for i, h := range running {
			// A hook goes by its number, since its command may hold a secret.
			if health := h.Health(); health.Lost > 0 {
				note := control.Note{Code: "hook", Text: fmt.Sprintf("hook %d missed %s", i+1, tty.Count(health.Lost, "record"))}
				if health.Problem != "" {
					note.Text, note.Fix = note.Text+": "+health.Problem, "check its [[hook]] in "+d.paths.Config
				}
				s.Notes = append(s.Notes, note)
			}
		}
	})
	return func() {
		var closing sync.WaitGroup
		for i, h := range running {
			closing.Go(func() {
				h.Close()
				_ = filters[i].Close() // it was only read
				if health := h.Health(); health.Lost > 0 {
					d.log.Warn("a hook missed records", "hook", i+1, "records", health.Lost, "error", health.Problem)
				}
			})
		}
		closing.Wait()
	}, nil
}
