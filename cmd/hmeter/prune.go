package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/cli/report"
	"github.com/hmeter/hmeter/internal/data/ledger"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/store"
)

func pruneCommand(p *paths.Paths) *cobra.Command {
	var sel selection
	var yes bool
	cmd := &cobra.Command{
		Use:   "prune --before PERIOD",
		Short: "Delete old records",
		Long: "Delete the records, gaps and recordings from before a time. Without --yes it only\n" +
			"shows what would go. The config's [store] retention does this continuously.\n\n" + periodHelp,
		GroupID: groupSpend,
		Example: "  hmeter prune --before 1y\n  hmeter prune --before now --project scratch --yes",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			f, now, err := sel.filter()
			if err != nil {
				return err
			}
			f.Period = period.Period{Until: f.Since}
			if f.Until.IsZero() {
				return usagef("--before needs a time, such as 90d, 2026-01 or now")
			}
			age, _, _ := strings.Cut(sel.since, "..")
			if n, minutes := strings.CutSuffix(strings.TrimSpace(age), "m"); minutes && strings.Trim(n, "+.0123456789") == "" {
				return usagef("%sm would be minutes; write %[1]smo for months, or %[1]sm0s for minutes", n)
			}
			out, before := cmd.OutOrStdout(), f.Until.In(now.Location()).Format("2 Jan 2006 15:04")
			table, n, err := report.Preview(cmd.Context(), tty.Of(out), store.NewReader(p.DB()), f, nil, nil)
			switch {
			case err != nil:
			case !yes && n == 0:
				fmt.Fprintf(out, "No records to delete from before %s.\n", before)
			case !yes:
				fmt.Fprintf(out, "%sThis would delete %s from before %s, for good. Add --yes to do it.\n", table, tty.Count(n, "record"), before)
			default:
				if n, err = ledger.Prune.Run(cmd.Context(), *p, f); err == nil {
					fmt.Fprintf(out, "%sDeleted %s from before %s.\n", table, tty.Count(n, "record"), before)
				}
			}
			return err
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&sel.since, "before", "", "delete what is older than the start of this `PERIOD`")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "delete them")
	sel.addZone(cmd)
	sel.addNames(cmd, recordNames...)
	var names []string
	for _, dim := range recordNames {
		names = append(names, dim.String())
	}
	refuseEmpty(cmd, names...)
	cobra.CheckErr(cmd.MarkFlagRequired("before"))
	return cmd
}
