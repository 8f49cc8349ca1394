package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/data/control"
)

func statusCommand(p *paths.Paths) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "Say whether capture and storage work",
		Long:    "Say whether capture and storage work: HEALTHY, INCONSISTENT, BROKEN or DOWN.\nThe exit code is 1 for INCONSISTENT and BROKEN.",
		GroupID: groupCapture,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := daemonctl.Status(cmd.Context(), *p)
			if err != nil {
				return err
			}
			if asJSON {
				err = writeJSON(cmd, status)
			} else {
				daemonctl.WriteStatus(cmd.OutOrStdout(), status)
			}
			if err == nil && (status.Verdict == control.Inconsistent || status.Verdict == control.Broken) {
				return exitCode(1)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	return cmd
}
