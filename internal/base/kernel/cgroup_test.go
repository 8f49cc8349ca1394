package kernel

import (
	"errors"
	"testing"
)

func TestFindRoot(t *testing.T) {
	const v1 = "30 25 0:26 / /sys/fs/cgroup/cpu rw shared:5 - cgroup cgroup rw,cpu\n"
	for mountinfo, want := range map[string]string{
		"29 25 0:25 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n":                                    "/sys/fs/cgroup",
		v1 + "31 25 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n":                                "/sys/fs/cgroup/unified",
		"31 25 0:27 /.. /host rw - cgroup2 cgroup2 rw\n32 25 0:27 / /my\\040cgroup rw - cgroup2 cgroup2 rw": "/my cgroup",
	} {
		if got, err := findRoot(mountinfo); got != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	if _, err := findRoot(v1); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("with only v1: %v", err)
	}
}
