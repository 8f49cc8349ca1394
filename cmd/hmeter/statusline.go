package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/report"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/store"
)

func statuslineCommand(p *paths.Paths) *cobra.Command {
	var sel selection
	var project string
	cmd := &cobra.Command{
		Use:     "statusline",
		Short:   "Print this folder's spend in one line, for a prompt",
		GroupID: groupSpend,
		Example: `  PS1='$(hmeter statusline) \$ '`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, now, err := sel.filter()
			if err != nil {
				return err
			}
			if project == "" {
				cfg, err := config.Load(p.Config)
				if err != nil {
					return err
				}
				dir, err := os.Getwd()
				if err != nil {
					return fmt.Errorf("find the current folder: %w; name the project with --project", err)
				}
				project = cfg.ProjectFinder(*p).Here(dir).Name
			}
			line, err := report.StatusLine(cmd.Context(), store.NewReader(p.DB()), project, now)
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), line)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&project, "project", "", "the project of this `NAME`, and not the current folder's")
	sel.addZone(cmd)
	return cmd
}
