package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/internal/sink/team"
)

func syncCommand(p *paths.Paths) *cobra.Command {
	var to, machine string
	var setup bool
	cmd := &cobra.Command{
		Use:   "sync [--to POSTGRES_URL]",
		Short: "Send this machine's records to the team's PostgreSQL",
		Long: "Send this machine's records to the team's PostgreSQL: usage only, never bodies or credentials.\n" +
			"It sends what is new or changed, and is safe to run again. With [sync] in the config, the\n" +
			"daemon does this as calls come. PGPASSWORD and ~/.pgpass keep the password off the command line.",
		GroupID: groupSpend,
		Example: "  hmeter sync --to postgres://ana@db.example.com/spend\n  hmeter report --from postgres://ana@db.example.com/spend --by project,machine",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 { // cobra would quote it, password and all
				return usagef("give the URL with --to")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := config.Load(p.Config)
			switch {
			case err != nil:
				return err
			case to != "":
				cfg.Sync = &config.Sync{To: to}
			case cfg.Sync == nil:
				return usagef("name the database with --to postgres://USER@HOST/DATABASE, or in the config's [sync]")
			}
			if machine != "" {
				cfg.Share.Machine = machine
			}
			db, err := team.New(cfg.Sync.To, cfg.Sync.PasswordFile)
			if err != nil {
				return usageError{err}
			}
			defer db.Close()
			if setup {
				if err = db.Setup(cmd.Context()); err == nil {
					fmt.Fprintf(cmd.OutOrStdout(), "The tables of %s are ready.\n", safetext.Line(db.String()))
				}
				return err
			}
			return syncOnce(cmd, db, *p, sink.NewPolicy(cfg.Share))
		},
	}
	cmd.Flags().StringVar(&to, "to", "", "the database's `URL` (default from the config)")
	cmd.Flags().StringVar(&machine, "machine", "", "this machine's `NAME` (default from the config, or the host's)")
	cmd.Flags().BoolVar(&setup, "setup", false, "only create or upgrade the tables")
	return cmd
}

func syncOnce(cmd *cobra.Command, db *team.DB, p paths.Paths, policy sink.Policy) error {
	s := team.NewSyncer(db, p, policy)
	err := s.SendWithRetry(cmd.Context(), func(err error) {
		fmt.Fprintf(cmd.ErrOrStderr(), "hmeter: %s; trying again\n", safetext.Line(err.Error()))
	})
	if err != nil && s.Sent > 0 {
		return fmt.Errorf("%w; %s arrived, and another run sends the rest", err, tty.Count(s.Sent, "record"))
	} else if err != nil {
		return err
	}
	line := fmt.Sprintf("Sent %s to %s as %s", tty.Count(s.Sent, "record"), db, policy.Machine)
	if s.Withheld > 0 {
		line += fmt.Sprintf("; withheld %s", tty.Number(s.Withheld))
	}
	if s.Foreign > 0 {
		line += fmt.Sprintf("; %s had come from another machine", tty.Number(s.Foreign))
	}
	if s.Outdated > 0 {
		line += fmt.Sprintf("; the team has later corrections of %s, and keeps them", tty.Number(s.Outdated))
	}
	fmt.Fprintln(cmd.OutOrStdout(), safetext.Line(line)+".")
	if s.RecordsOnly {
		fmt.Fprintln(cmd.ErrOrStderr(), "hmeter: gaps and off time were not sent; have the database's owner run `hmeter sync --setup`, and check the grants in docs/team.md")
	}
	return nil
}
