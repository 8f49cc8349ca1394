package rejection

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/asuser"
)

// ClientOf describes a process that is still running. runtime is the name that
// the trust prediction gave it.
func ClientOf(p *attribution.Process, runtime string) Client {
	// One user's word does not switch a program off for another.
	c := Client{Process: p.ID, Program: strconv.Itoa(p.UID) + " " + p.Exe}
	// These executables serve many unrelated clients, and one speaks only for itself.
	if slices.Contains([]string{"Node", "Bun", "Deno", "Python", "Java", "curl"}, runtime) {
		c.Program += " " + p.Program + " in " + p.Cwd()
	}
	file, _ := asuser.WithTimeout(p.UID, p.Exe, func() (asuser.Info, error) { return asuser.Stat(p.ExeFile()) }) // unknown is a build too
	c.Build = fmt.Sprint(file.Size, "@", file.Changed)
	return c
}
