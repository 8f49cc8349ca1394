package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// refuseEmpty makes it wrong usage to give one of these flags an empty value, as an
// unset shell variable does. It would else pass for the default, such as all projects.
func refuseEmpty(cmd *cobra.Command, names ...string) {
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		for _, name := range names {
			flag := cmd.Flags().Lookup(name)
			values := []string{flag.Value.String()}
			if list, ok := flag.Value.(interface{ GetSlice() []string }); ok {
				values = list.GetSlice()
			}
			if flag.Changed && slices.ContainsFunc(values, func(v string) bool { return strings.TrimSpace(v) == "" }) {
				return usagef("--%s is empty; give it a value, or leave it out", name)
			}
		}
		return nil
	}
}
