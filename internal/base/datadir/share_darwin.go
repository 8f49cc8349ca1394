package datadir

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
)

// shareWith lets root and that user alone into dir. It takes an ACL, since all
// users share the group staff.
func shareWith(dir string, uid int) error {
	if err := os.Chmod(dir, 0o700); err != nil {
		return err
	}
	changes := [][]string{{"-N", dir}}
	if uid != 0 {
		u, err := user.LookupId(strconv.Itoa(uid))
		if err != nil {
			return err
		}
		changes = append(changes, []string{"+a", "user:" + u.Username + " allow list,search,readattr", dir})
	}
	for _, args := range changes {
		if out, err := exec.Command("/bin/chmod", args...).CombinedOutput(); err != nil {
			return fmt.Errorf("chmod: %w: %s", err, out)
		}
	}
	return nil
}
