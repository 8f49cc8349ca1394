// Package kernel tells which kernel is running, and where its cgroups are mounted.
package kernel

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Release returns the kernel's version as uname gives it, or "".
func Release() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	return unix.ByteSliceToString(name.Release[:])
}

// AtLeast reports whether the kernel has that version or a later one.
func AtLeast(major, minor int) bool {
	var hasMajor, hasMinor int
	_, _ = fmt.Sscanf(Release(), "%d.%d", &hasMajor, &hasMinor) // an unknown one counts as old
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}
