package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/cli/manpage"
	"github.com/hmeter/hmeter/internal/version"
)

func versionCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintf(cmd.OutOrStdout(), "hmeter %s (%s, %s/%s)\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}

func manCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:    "man",
		Short:  "Print the manual page, for packagers",
		Hidden: true,
		Args:   cobra.NoArgs,
		Run:    func(cmd *cobra.Command, _ []string) { manpage.Write(cmd.OutOrStdout(), cmd.Root()) },
	}
}
