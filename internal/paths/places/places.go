// Package places holds the part of package paths that is needed before the rest of
// the program is set up; see package prompt.
package places

import "runtime"

// Socket is the name of the control socket, in the data folder.
const Socket = "control.sock"

// Data returns the default data folder.
func Data() string {
	if runtime.GOOS == "darwin" {
		return "/Library/Application Support/hmeter"
	}
	return "/var/lib/hmeter"
}
