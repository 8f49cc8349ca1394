package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/tty"
)

// writeJSON writes a command's result for --json.
func writeJSON[T any](cmd *cobra.Command, v T) error {
	out := json.NewEncoder(tty.JSON(cmd.OutOrStdout()))
	out.SetIndent("", "  ")
	out.SetEscapeHTML(false)
	return out.Encode(v)
}
