package datadir

import (
	"encoding/binary"
	"os"

	"golang.org/x/sys/unix"
)

// shareWith lets root and that user alone into dir. It takes an ACL: a user who
// owned the folder could write it, and a group may have other members.
func shareWith(dir string, uid int) error {
	if uid == 0 {
		return os.Chmod(dir, 0o700) // this also masks an earlier owner's entry
	}
	// The layout is in the kernel's posix_acl_xattr.h, the tags in posix_acl.h.
	const version, nobody = 2, ^uint32(0)
	acl, err := binary.Append(binary.LittleEndian.AppendUint32(nil, version), binary.LittleEndian, []struct {
		Tag, Perm uint16
		ID        uint32
	}{
		{0x01, 7, nobody},      // the folder's user
		{0x02, 5, uint32(uid)}, // a named user
		{0x04, 0, nobody},      // the folder's group
		{0x10, 5, nobody},      // the mask
		{0x20, 0, nobody},      // others
	})
	if err != nil {
		return err
	}
	return unix.Setxattr(dir, "system.posix_acl_access", acl, 0)
}
