package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/reexec"
)

// internalCommand is how the daemon starts its watchdog and other side processes.
func internalCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:                reexec.Arg,
		Hidden:             true,
		DisableFlagParsing: true,
		RunE:               func(_ *cobra.Command, args []string) error { return reexec.Run(args) },
	}
}
