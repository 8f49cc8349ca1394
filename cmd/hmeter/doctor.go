package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/doctor"
)

func doctorCommand(p *paths.Paths) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "doctor",
		Short:   "Check everything that metering depends on",
		Long:    "Check everything that metering depends on, with a fix for each bad row. It changes\nnothing and prints no secret. The exit code is 1 if a row is bad.",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			report, err := doctor.Examine(cmd.Context(), *p)
			if err != nil {
				return err
			}
			if asJSON {
				err = writeJSON(cmd, report)
			} else {
				report.Write(cmd.OutOrStdout())
			}
			if err == nil && report.Failed() {
				return exitCode(1)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	return cmd
}
