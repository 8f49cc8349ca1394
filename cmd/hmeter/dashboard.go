package main

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/dashboard"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink/team"
)

type dashboardFlags struct {
	selection
	from   string
	port   int
	noOpen bool
}

func dashboardCommand(p *paths.Paths) *cobra.Command {
	var f dashboardFlags
	cmd := &cobra.Command{
		Use:   "dashboard [PERIOD]",
		Short: "Open the spend as a live web page",
		Long: "Serve a live web page of the spend until Ctrl-C, and open it in your browser.\n" +
			"Only you can read it, and only from this machine. The period and the filters\n" +
			"are those that it opens with; by default it shows this month.\n\n" + periodHelp,
		GroupID: groupSpend,
		Example: "  hmeter dashboard\n  hmeter dashboard 7d --project acme\n  hmeter dashboard --port 8750 --no-open",
		Args:    cobra.MaximumNArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return f.run(cmd, *p, args) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&f.port, "port", 0, "listen on this `PORT` of 127.0.0.1 (default a free one)")
	flags.BoolVar(&f.noOpen, "no-open", false, "only print the address")
	flags.StringVar(&f.from, "from", "", "show the team's database at this `POSTGRES_URL`")
	f.addPeriod(cmd)
	f.addNames(cmd, recordNames...)
	f.addNames(cmd, query.Machine)
	return cmd
}

// start checks the flags, and returns them as the page's parameters.
func (f *dashboardFlags) start(args []string) (url.Values, error) {
	switch {
	case len(args) > 0 && f.period+f.since+f.until != "":
		return nil, usagef("give the period once: as an argument, or by --period, --since and --until")
	case f.port < 0 || f.port > 65535:
		return nil, usagef("--port must be from 1 to 65535")
	case f.from == "" && len(f.names[query.Machine]) > 0:
		return nil, usagef("only a team's database knows machines; add --from POSTGRES_URL")
	case len(args) > 0:
		f.period = args[0]
	}
	filter, _, err := f.filter()
	start := url.Values{}
	for d, names := range filter.Where {
		start[d.String()] = names
	}
	if f.until != "" || f.since != "" && !strings.Contains(f.since, "..") {
		f.period = f.since + ".." + f.until
	}
	for key, value := range map[string]string{"period": cmp.Or(f.period, f.since), "tz": f.zone} {
		if value != "" {
			start.Set(key, value)
		}
	}
	return start, err
}

func (f *dashboardFlags) run(cmd *cobra.Command, p paths.Paths, args []string) (err error) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	opts := dashboard.Options{Paths: p, Port: f.port}
	if err = checkFrom(cmd, f.from); err != nil {
		return err
	}
	if opts.Start, err = f.start(args); err != nil {
		return err
	}
	if f.from != "" {
		if opts.Team, err = team.Open(ctx, f.from); err != nil {
			return err
		}
		defer opts.Team.Close()
	}
	server, err := dashboard.Listen(ctx, opts)
	if err != nil {
		return err
	}
	fmt.Fprintln(cmd.OutOrStdout(), server.URL())
	if !f.noOpen {
		if err := server.Open(); err != nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "hmeter: %v; open the address yourself\n", err)
		}
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "Serving the dashboard; Ctrl-C stops it.")
	return server.Serve(ctx)
}
