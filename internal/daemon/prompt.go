package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/control"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/prompt"
	"github.com/hmeter/hmeter/internal/report"
)

func init() {
	addFeature(func(d *daemon) (stop func(), err error) {
		d.server.HandleLine(prompt.Command, d.statusLine)
		return nil, nil
	})
}

var errUnusual = errors.New("the command had better answer by itself")

// statusLine answers the `hmeter statusline` that the peer is running. After any
// error the command does the work itself, and words its own complaint.
func (d *daemon) statusLine(ctx context.Context, peer control.Peer) (string, error) {
	p, err := attribution.Lookup(peer.PID)
	if err != nil {
		return "", err
	}
	if p.UID != peer.UID || p.Root != "" || p.Env == nil || len(p.Args) < 2 || p.Args[1] != prompt.Command {
		return "", errUnusual
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	project, tz, config := flags.String("project", "", ""), flags.String("tz", "", ""), flags.String("config", d.paths.Config, "")
	flags.String("data-dir", "", "") // which has led it here
	if err := flags.Parse(p.Args[2:]); err != nil || flags.NArg() > 0 || *config != d.paths.Config {
		return "", errUnusual
	}
	if digest, err := configDigest(d.paths); err != nil || digest != d.digest {
		return "", errUnusual
	}
	zone, err := period.Zone(*tz)
	if zone == time.Local {
		zone, err = localZone(p)
	}
	if err != nil {
		return "", err
	}
	if *project == "" {
		*project = d.projects.Preview(p).Name
	}
	if *project == "" { // its folder could not be read
		return "", errUnusual
	}
	return report.StatusLine(ctx, d.store.Reader, *project, time.Now().In(zone))
}

// localZone returns what time.Local is in p. The daemon's own is as old as the daemon.
func localZone(p *attribution.Process) (*time.Location, error) {
	if slices.ContainsFunc(p.Env, func(entry string) bool { return strings.HasPrefix(entry, "TZ=") }) {
		return time.LoadLocation(strings.TrimPrefix(p.Getenv("TZ"), ":")) // it refuses a path
	}
	data, err := os.ReadFile("/etc/localtime")
	if errors.Is(err, os.ErrNotExist) {
		return time.UTC, nil
	} else if err != nil {
		return nil, err
	}
	return time.LoadLocationFromTZData("Local", data)
}
