package teamtest

import "syscall"

// attributes keep the server from outliving a test that crashes.
func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT} }
