package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/reexec"
)

// internalCommand is how the daemon starts its watchdog and other helpers. pf.Init
// and tun.Init run those before any command, so only a wrong name arrives here.
func internalCommand(*paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:                reexec.Arg,
		Hidden:             true,
		DisableFlagParsing: true,
		RunE: func(_ *cobra.Command, args []string) error {
			return fmt.Errorf("no job %q: this command is for hmeter's own use", args)
		},
	}
}
