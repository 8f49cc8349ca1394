package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/live"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

func topCommand(p *paths.Paths) *cobra.Command {
	var sel selection
	cmd := &cobra.Command{
		Use:     "top",
		Short:   "Watch the calls in flight, and the spend per hour",
		Long:    "Watch the calls in flight, and the spend per hour by project and process.\nInto a pipe it writes the view once.",
		GroupID: groupSpend,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			f, now, err := sel.filter()
			if err != nil {
				return err
			}
			return live.Top(cmd.Context(), store.NewReader(p.DB()), f, now.Location(), cmd.OutOrStdout())
		},
	}
	sel.addNames(cmd, query.Project, query.Model, query.Provider, query.Program, query.User)
	sel.addZone(cmd)
	return cmd
}
