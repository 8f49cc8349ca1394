package main

import (
	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/conversation"
	"github.com/hmeter/hmeter/store"
)

func diffCommand(p *paths.Paths) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "diff ID ID",
		Short:   "Show where two recorded prompts first differ",
		Long:    "Show where two recorded prompts first differ. A provider's cache serves only\nwhat comes before that point, so this explains a cache miss.",
		GroupID: groupTraffic,
		Example: "  hmeter diff 7k2m9xq4 c81dv0ze",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			var records [2]*store.Record
			var calls [2]*conversation.Conversation
			for i, id := range args {
				rec, call, err := findCall(cmd.Context(), *p, id)
				if err != nil {
					return err
				}
				if call == nil {
					return notRecorded(rec)
				}
				records[i], calls[i] = rec, conversation.Read(rec, call)
			}
			d := conversation.Diff(records, calls)
			if asJSON {
				return writeJSON(cmd, d)
			}
			return conversation.WriteDiff(cmd.OutOrStdout(), records, d)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write the difference as JSON")
	return cmd
}
