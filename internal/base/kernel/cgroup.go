package kernel

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

// CgroupRoot returns the folder of the topmost cgroup that this process can see.
// Hybrid hosts mount it at /sys/fs/cgroup/unified.
func CgroupRoot() (string, error) {
	mountinfo, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", err
	}
	return findRoot(string(mountinfo))
}

func findRoot(mountinfo string) (string, error) {
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(mountinfo) {
		mount, fs, _ := strings.Cut(line, " - ")
		// A root other than "/" is a subtree, or lies outside our cgroup namespace.
		if fields := strings.Fields(mount); len(fields) >= 5 && fields[3] == "/" && strings.HasPrefix(fs, "cgroup2 ") {
			return unescape.Replace(fields[4]), nil
		}
	}
	return "", fmt.Errorf("cgroup v2 is not mounted: %w", errors.ErrUnsupported)
}
