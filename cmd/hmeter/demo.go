package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/daemonctl"
	"github.com/hmeter/hmeter/internal/cli/demo"
)

func demoCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "See hmeter work, with no API key (needs root and Linux)",
		Long: "Run the real capture against a built-in stand-in for the providers, in a throwaway\n" +
			"copy of this machine that has no network. Nothing is left behind.",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := daemonctl.NeedRoot("demo"); err != nil {
				return err
			}
			code, err := demo.Run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return exitCode(code)
		},
	}
}
