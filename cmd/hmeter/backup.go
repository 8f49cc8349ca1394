package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/data/backup"
)

func backupCommand(p *paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Save the records, budgets and recordings to a file",
		Long: `Save the records, gaps, off time, budgets, recordings, saved prices and project
names to one file, which only you can read. Capture goes on meanwhile. The file has
no CA key, and nothing of the config that can hold a password.

FILE may be an earlier backup, which is replaced, or - for standard output.`,
		GroupID: groupSpend,
		Example: "  hmeter backup ~/hmeter.backup",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var written backup.Written
			name := args[0]
			switch {
			case name == "", name == "-" && term.IsTerminal(int(os.Stdout.Fd())):
				return usagef("name the file to write, as in `hmeter backup ~/hmeter.backup`")
			case name == "-":
				name = "standard output"
				written, err = backup.Write(cmd.Context(), *p, cmd.OutOrStdout())
			default:
				ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM) // so as to leave no half
				defer stop()
				written, err = backup.WriteFile(ctx, *p, name)
			}
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Saved %s to %s.\n", written.Counts, safetext.Line(name))
			for _, note := range written.Notes {
				fmt.Fprintln(cmd.ErrOrStderr(), "hmeter:", safetext.Line(note))
			}
			return nil
		},
	}
}
