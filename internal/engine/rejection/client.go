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
	// The UID keeps one user's rejection from disabling interception for another.
	c := Client{Process: p.ID, Program: strconv.Itoa(p.UID) + " " + p.Exe}
	// These executables run many unrelated programs, so the key includes the program and folder.
	if slices.Contains([]string{"Node", "Bun", "Deno", "Python", "Java", "curl"}, runtime) {
		c.Program += " " + p.Program + " in " + p.Cwd()
	}
	file, _ := asuser.WithTimeout(p.UID, p.Exe, func() (asuser.Info, error) { return asuser.Stat(p.ExeFile()) }) // on an error, the zero value serves as the build
	c.Build = fmt.Sprint(file.Size, "@", file.Changed)
	return c
}
