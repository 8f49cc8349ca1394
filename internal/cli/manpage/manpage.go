// Package manpage writes the manual page from the commands' own help. cobra's
// generator would put a Markdown parser into the daemon, and make a page each.
package manpage

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// Write writes hmeter(1) in roff.
func Write(w io.Writer, root *cobra.Command) {
	fmt.Fprintf(w, ".TH HMETER 1 \"\" \"hmeter %s\"\n.SH NAME\nhmeter \\- %s\n", escape(root.Version), escape(root.Short))
	fmt.Fprint(w, ".SH SYNOPSIS\n")
	verbatim(w, root.Example)
	fmt.Fprint(w, ".SH OPTIONS\n")
	verbatim(w, root.PersistentFlags().FlagUsagesWrapped(76))
	fmt.Fprint(w, ".SH COMMANDS\n")
	commands(w, root)
	fmt.Fprint(w, ".SH EXIT STATUS\n0 on success, 1 on failure, and 2 on wrong usage.\n")
	fmt.Fprint(w, ".SH SEE ALSO\nThe manual in the docs folder, and SECURITY.md.\n")
}

func commands(w io.Writer, parent *cobra.Command) {
	for _, c := range parent.Commands() {
		if !c.IsAvailableCommand() || c.Name() == "completion" {
			continue
		}
		text := c.Long
		if text == "" {
			text = c.Short + "."
		}
		fmt.Fprintf(w, ".SS %s\n%s\n", escape(parent.CommandPath()+" "+c.Use), strings.ReplaceAll(escape(text), "\n\n", "\n.PP\n"))
		verbatim(w, c.LocalFlags().FlagUsagesWrapped(76))
		verbatim(w, c.Example)
		commands(w, c)
	}
}

func verbatim(w io.Writer, text string) {
	text = strings.TrimRight(text, "\n")
	if text != "" {
		fmt.Fprintf(w, ".PP\n.nf\n%s\n.fi\n", escape(text))
	}
}

func escape(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n.", "\n\\&.").Replace(text)
}
