package doctor

import (
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

func checkSystem() []Check {
	version, _ := unix.Sysctl("kern.osproductversion")
	conf, _ := os.ReadFile("/etc/pf.conf")
	return checkMac(version, string(conf))
}

func systemConflicts() []Check {
	interfaces, _ := exec.Command("/sbin/pfctl", "-s", "Interfaces", "-v").Output() // only root gets an answer
	return macConflicts(string(interfaces))
}
