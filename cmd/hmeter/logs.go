package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/logfile"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/data/control"
)

func logsCommand(p *paths.Paths) *cobra.Command {
	var lines int
	var follow bool
	cmd := &cobra.Command{
		Use:     "logs",
		Short:   "Print the daemon's log",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if lines < 0 {
				return usagef("--lines must be a number of lines, or 0 for all")
			}
			err := logfile.Tail(cmd.Context(), p.Log(), lines, follow, func(line string) {
				fmt.Fprintln(cmd.OutOrStdout(), safetext.Block(line))
			})
			switch {
			case errors.Is(err, fs.ErrNotExist):
				return errors.New("there is no log yet; `sudo hmeter up` begins it")
			case errors.Is(err, fs.ErrPermission):
				return control.ErrNotOwner
			}
			return err
		},
	}
	cmd.Flags().IntVarP(&lines, "lines", "n", 100, "print the last `N` lines; 0 for all")
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on printing new lines")
	return cmd
}
