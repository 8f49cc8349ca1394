package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/data/backup"
)

func restoreCommand(p *paths.Paths) *cobra.Command {
	var overwrite bool
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Bring back what a backup holds",
		Long: `Add what a file from hmeter backup has and this machine lacks. What is here stays,
also a record or budget that has changed since the backup, unless you give --overwrite.
A file that is damaged changes nothing. FILE may be - for standard input.

While hmeter is down, this needs sudo.`,
		GroupID: groupSpend,
		Example: "  hmeter restore ~/hmeter.backup",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			file := os.Stdin
			if args[0] != "-" {
				if file, err = os.Open(args[0]); err != nil {
					return err
				}
				defer file.Close()
			}
			r, err := backup.Restore(cmd.Context(), *p, file, overwrite)
			if err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			fmt.Fprintf(out, "The backup of %s has %s.\n", r.Made.Local().Format("2 Jan 2006 15:04"), r.Held)
			fmt.Fprintf(out, "Added %s. No record or budget that was here has been deleted.\n", r.Added)
			for _, note := range r.Notes {
				fmt.Fprintln(out, safetext.Line(note))
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&overwrite, "overwrite", false, "where a record or budget differs, take the backup's")
	return cmd
}
