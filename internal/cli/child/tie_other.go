//go:build !linux

package child

import "syscall"

// tiedToParent cannot tie it on this system.
func tiedToParent() *syscall.SysProcAttr { return nil }
