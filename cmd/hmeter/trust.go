package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/cli/trustenv"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

func trustCommand(p *paths.Paths) *cobra.Command {
	var shell, remove bool
	cmd := &cobra.Command{
		Use:   "trust",
		Short: "Show or repair where the CA is trusted, or set it up in your shells",
		Long: "Show where the CA is trusted. With sudo, first put it back in the system's trust store.\n\n" +
			"With --shell, make bash, zsh, fish and your login session set the variables of `hmeter env`.\n" +
			"Node and Python need that on machines where hmeter cannot tap them, such as a Mac.",
		Example: "  hmeter trust --shell\n  hmeter trust --shell --remove\n  sudo hmeter trust",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if remove && !shell {
				return usagef("--remove goes with --shell; `sudo hmeter uninstall` removes the CA itself")
			}
			account, err := trustenv.Caller()
			switch {
			case err != nil:
				return err
			case remove:
				files, err := account.Remove()
				listChanged(cmd, files, "Shells that are open keep the variables until they end.")
				return err
			case shell:
				return trustInShells(cmd, *p, account)
			}
			return showTrust(cmd, *p, account)
		},
	}
	cmd.Flags().BoolVar(&shell, "shell", false, "set the trust variables in your shells and login session")
	cmd.Flags().BoolVar(&remove, "remove", false, "with --shell: take them out again")
	return cmd
}

func trustInShells(cmd *cobra.Command, p paths.Paths, account trustenv.Account) error {
	if _, _, err := trustenv.Vars(p, func(string) string { return "" }); err != nil {
		return err
	}
	exe, err := trustenv.Executable()
	if err != nil {
		return err
	}
	files, err := account.Install(p, exe)
	listChanged(cmd, files, "New shells set the trust variables. For this one, run: eval \"$(hmeter env)\"")
	return err
}

func listChanged(cmd *cobra.Command, files []string, then string) {
	for _, file := range files {
		fmt.Fprintln(cmd.OutOrStdout(), safetext.Line(file))
	}
	if len(files) == 0 {
		then = "No file was changed."
	}
	fmt.Fprintln(cmd.ErrOrStderr(), then)
}

func showTrust(cmd *cobra.Command, p paths.Paths, account trustenv.Account) error {
	store := trust.NewStore(p.Certs(), p.State())
	cas, err := store.Published()
	if err == nil && len(cas) == 0 {
		err = trustenv.ErrNoCA
	}
	if err == nil && os.Geteuid() == 0 {
		err = store.Install(cmd.Context(), cas)
	}
	if err != nil {
		return err
	}
	row := func(name, state string) { fmt.Fprintf(cmd.OutOrStdout(), "%-16s %s\n", name, safetext.Line(state)) }
	for _, place := range store.Check(cmd.Context()) {
		switch {
		case place.Problem == "":
			row(place.Name, "holds the CA")
		case place.Fix == "":
			row(place.Name, place.Problem)
		default:
			row(place.Name, place.Problem+"; run: "+place.Fix)
			err = exitCode(1)
		}
	}
	if len(account.Installed()) > 0 {
		row("shells", "set the trust variables")
	} else {
		row("shells", "do not set the trust variables; `hmeter trust --shell` adds them")
	}
	return err
}
