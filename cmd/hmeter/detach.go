package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/control"
)

func detachCommand(p *paths.Paths) *cobra.Command {
	var pid int
	cmd := &cobra.Command{
		Use:     "detach --pid N",
		Short:   "Undo an attach",
		Long:    "Undo an attach. Unless hmeter is up with --attached-only, the process is still\nmetered like any other.",
		GroupID: groupCapture,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkPID(pid); err != nil {
				return err
			}
			if _, err := control.Detach.Call(cmd.Context(), p.Socket(), pid); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Detached process %d.\n", pid)
			return nil
		},
	}
	addPIDFlag(cmd, &pid)
	return cmd
}
