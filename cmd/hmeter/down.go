package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
)

func downCommand(p *paths.Paths) *cobra.Command {
	var now bool
	cmd := &cobra.Command{
		Use:   "down",
		Short: "Stop metering",
		Long: "Stop metering. New connections go direct at once, and streams in flight finish\n" +
			"in the background and are recorded. With sudo it also sweeps up after a crash.",
		GroupID: groupCapture,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			open, was, err := daemonctl.Down(cmd.Context(), *p, now)
			if err != nil {
				return err
			}
			stderr, connections := cmd.ErrOrStderr(), tty.Count(int64(open), "connection")
			switch {
			case !was:
				fmt.Fprintln(stderr, "hmeter is down already.")
			case open == 0:
				fmt.Fprintln(stderr, "hmeter is down.")
			case now:
				fmt.Fprintf(stderr, "hmeter is down, and has cut %s.\n", connections)
			default:
				fmt.Fprintf(stderr, "hmeter is down. %s will finish in the background, unless you run `hmeter down --now`.\n", connections)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&now, "now", false, "cut the streams in flight")
	return cmd
}
