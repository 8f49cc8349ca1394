package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/cli/service"
)

func uninstallCommand(p *paths.Paths) *cobra.Command {
	var purge bool
	cmd := &cobra.Command{
		Use:     "uninstall",
		Short:   "Remove the service, the CA, the shell blocks and any rules (needs root)",
		Long:    "Stop capture, and remove the service, the CA, the shell blocks and any rules.\nThe records stay unless --purge is given. The config and this program always stay.",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := daemonctl.NeedRoot("uninstall"); err != nil {
				return err
			}
			say := func(format string, args ...any) {
				fmt.Fprintln(cmd.ErrOrStderr(), safetext.Line(fmt.Sprintf(format, args...)))
			}
			err := service.Remove(cmd.Context(), *p, purge, say)
			if err == nil {
				say("hmeter is uninstalled.")
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&purge, "purge", false, "also delete the records, and cut any streams in flight")
	return cmd
}
