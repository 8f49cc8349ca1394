package service

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/data/control"
)

// `up` leaves the options for the supervisor, which leaves the result for `up`.
func optionsFile(p paths.Paths) string { return filepath.Join(p.State(), "service.json") }
func resultFile(p paths.Paths) string  { return filepath.Join(p.State(), "service-result.json") }

type result struct {
	Status control.Status
	Error  string
}

func save[T control.Options | result](path string, v T) error {
	text, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return files.WriteAtomic(path, text, 0o600)
}

func load[T control.Options | result](path string, v *T) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, v)
}

// Supervise is the service's own process. It starts the daemon, unless `down`
// was the last word, and lasts for as long as that diverts. It returns an error
// only if the manager should start it again.
func Supervise(ctx context.Context, p paths.Paths) error {
	if _, err := os.Stat(p.StayDown()); err == nil {
		return nil
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	var opts control.Options
	if err := load(optionsFile(p), &opts); err != nil {
		return fmt.Errorf("%w; run `sudo hmeter service install` again", err)
	}
	child, err := daemonctl.Spawn(p, opts)
	if err != nil {
		err = errors.Join(err, save(resultFile(p), result{Error: err.Error()}))
		if errors.Is(err, control.ErrRunning) {
			return nil
		}
		return err
	}
	_ = save(resultFile(p), result{Status: child.Status}) // a full disk must not end capture
	defer context.AfterFunc(ctx, child.Stop)()
	return child.Wait()
}
