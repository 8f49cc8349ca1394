//go:build !linux

package teamtest

import "syscall"

func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{} }
