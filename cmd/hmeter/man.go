package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/manpage"
)

func manCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:    "man",
		Short:  "Print the manual page, for packagers",
		Hidden: true,
		Args:   cobra.NoArgs,
		Run:    func(cmd *cobra.Command, _ []string) { manpage.Write(cmd.OutOrStdout(), cmd.Root()) },
	}
}
