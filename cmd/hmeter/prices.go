package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/ledger"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/store"
)

func pricesCommand(p *paths.Paths) *cobra.Command {
	cmd := listPricesCommand(p)
	cmd.Use, cmd.Short, cmd.GroupID = "prices [WORD...]", "List, explain and update prices", groupSpend
	cmd.Example = "  hmeter prices opus\n  hmeter prices --provider bedrock nova\n  hmeter prices explain 7c2kq9xw\n  hmeter prices update"
	cmd.AddCommand(listPricesCommand(p), explainCommand(p), updatePricesCommand(p))
	return cmd
}

// currentPrices goes on with the built-in prices if the saved ones cannot be read.
func currentPrices(cmd *cobra.Command, p paths.Paths) (*price.Table, error) {
	table, err := ledger.Prices(p)
	if err != nil && table != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "hmeter:", safetext.Line(err.Error()))
		err = nil
	}
	return table, err
}

func listPricesCommand(p *paths.Paths) *cobra.Command {
	var provider, day string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "list [WORD...]",
		Short: "List the rates of the models whose names have these words",
		Args:  cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, words []string) (err error) {
			at := time.Now()
			if day != "" {
				if at, err = time.Parse(time.DateOnly, day); err != nil {
					return usagef("--on %.40q is not a day; write it like 2026-03-01", day)
				}
			}
			table, err := currentPrices(cmd, *p)
			if err != nil {
				return err
			}
			listings := table.List(provider, words, at)
			if asJSON {
				return writeJSON(cmd, listings)
			}
			if len(listings) == 0 {
				return fmt.Errorf("no price matches %.80q; try fewer words, or `hmeter prices update`", strings.TrimSpace(provider+" "+strings.Join(words, " ")))
			}
			err = ledger.WriteListings(cmd.OutOrStdout(), listings)
			fmt.Fprintf(cmd.ErrOrStderr(), "\nDollars for a million tokens, from the prices of %s. --json has every rate.\n", table.Date().Format(time.DateOnly))
			if note := table.Note(time.Now()); note != "" {
				fmt.Fprintln(cmd.ErrOrStderr(), "Note:", note)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&provider, "provider", "", "only the models of this `PROVIDER`")
	cmd.Flags().StringVar(&day, "on", "", "the rates of this `DAY` (default today)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	return cmd
}

func explainCommand(p *paths.Paths) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "explain RECORD_ID",
		Short: "Show a call's cost line by line",
		Long:  "Show a call's cost line by line, or why it has none. `hmeter tail` and `hmeter export` show ids.",
		Args:  cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			rec, err := store.NewReader(p.DB()).Find(cmd.Context(), strings.TrimSpace(args[0]))
			if err != nil {
				return err
			}
			table, err := currentPrices(cmd, *p)
			if err != nil {
				return err
			}
			e := ledger.Explain(table, rec)
			if asJSON {
				return writeJSON(cmd, e)
			}
			return e.Write(cmd.OutOrStdout(), rec)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	return cmd
}

func updatePricesCommand(p *paths.Paths) *cobra.Command {
	return &cobra.Command{
		Use:   "update [FILE | URL]",
		Short: "Fetch the current prices, or take them from a file",
		Long: "Fetch the current prices, or take them from a file or, with -, from stdin.\n" +
			"hmeter never fetches them by itself. They are the data of genai-prices:\n" + price.URL,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			update, err := price.Fetch(cmd.Context(), append(args, price.URL)[0], cmd.InOrStdin(), time.Now())
			if err != nil {
				return err
			}
			saved, err := ledger.SavePrices.Run(cmd.Context(), *p, update.Table)
			if err != nil {
				return err
			}
			for _, why := range update.LeftOut[:min(len(update.LeftOut), 20)] {
				fmt.Fprintln(cmd.ErrOrStderr(), "Left out", safetext.Line(why))
			}
			if more := len(update.LeftOut) - 20; more > 0 {
				fmt.Fprintf(cmd.ErrOrStderr(), "Left out %d more.\n", more)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Saved the prices of %s: %s, %d new and %d changed.\n",
				saved.Date.Format(time.DateOnly), tty.Count(int64(saved.Models), "model"), saved.Added, saved.Changed)
			if saved.Added+saved.Changed > 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "New calls use them. For stored records, run `hmeter reprice`.")
			}
			return nil
		},
	}
}
