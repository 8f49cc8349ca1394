package trustenv

import (
	"bufio"
	"fmt"
	"io"
	"strings"
)

// Offer explains, for a machine that has no tap, why the variables are needed.
// On a terminal it asks, and on a yes calls install for the caller's account.
func Offer(in io.Reader, out io.Writer, terminal bool, install func(Account) error) error {
	fmt.Fprintln(out, "\nNode and Python ignore the system's trust store, and on this system hmeter cannot\n"+
		"read them in another way. They keep working, but show as gaps until your shells\nset a few variables.")
	if terminal {
		fmt.Fprint(out, "Add those to your shells' start-up files now? [y/N] ")
		answer, _ := bufio.NewReader(in).ReadString('\n') // no answer is a no
		answer = strings.ToLower(strings.TrimSpace(answer))
		if answer == "y" || answer == "yes" {
			account, err := Caller()
			if err != nil {
				return err
			}
			return install(account)
		}
	}
	fmt.Fprintln(out, "`hmeter trust --shell` adds them.")
	return nil
}
