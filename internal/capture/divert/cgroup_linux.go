package divert

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/kernel"
	"github.com/hmeter/hmeter/internal/base/reexec"
	"github.com/hmeter/hmeter/internal/capture"
)

var knownCgroupRoot atomic.Pointer[string]

// cgroupRoot remembers only a success, since a failure such as EMFILE is temporary.
func cgroupRoot() (string, error) {
	if root := knownCgroupRoot.Load(); root != nil {
		return *root, nil
	}
	root, err := kernel.CgroupRoot()
	if err == nil {
		knownCgroupRoot.Store(&root)
	}
	return root, err
}

// filteredCgroup opens the cgroup of a socket, if an egress filter binds it that
// does not bind this process. Otherwise it returns nil.
func filteredCgroup(socket attribution.Socket, pid int) (*os.File, error) {
	root, err := cgroupRoot()
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, nil // such filters need cgroup v2
	}
	if err != nil {
		return nil, err
	}
	group, err := openCgroup(root, socket, pid)
	if err != nil {
		return nil, err
	}
	filters, err := egressFilters(group)
	if err == nil && len(filters) > 0 {
		filters, err = withoutOwnFilters(root, filters)
	}
	if err != nil || len(filters) == 0 {
		group.Close()
		return nil, err
	}
	return group, nil
}

func withoutOwnFilters(root string, filters []ebpf.ProgramID) ([]ebpf.ProgramID, error) {
	group, err := openCgroupOf(root, "self")
	if err != nil {
		return nil, err
	}
	defer group.Close()
	own, err := egressFilters(group)
	return slices.DeleteFunc(filters, func(id ebpf.ProgramID) bool { return slices.Contains(own, id) }), err
}

// openCgroup opens the cgroup of a socket, or else that of its process.
func openCgroup(root string, socket attribution.Socket, pid int) (*os.File, error) {
	if group, err := openCgroupByID(root, socket.Cgroup); err == nil {
		return group, nil
	}
	return openCgroupOf(root, strconv.Itoa(pid))
}

// openCgroupByID needs Linux 5.8 and CAP_DAC_READ_SEARCH. It is preferred since
// a socket keeps its cgroup when its process moves or ends.
func openCgroupByID(root string, id uint64) (*os.File, error) {
	mount, err := os.Open(root)
	if err != nil {
		return nil, err
	}
	defer mount.Close()
	const fileIDKernfs = 0xfe
	handle := unix.NewFileHandle(fileIDKernfs, binary.NativeEndian.AppendUint64(nil, id))
	fd, err := unix.OpenByHandleAt(int(mount.Fd()), handle, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "cgroup"), nil
}

func openCgroupOf(root, process string) (*os.File, error) {
	text, err := os.ReadFile("/proc/" + process + "/cgroup")
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(text)) {
		if path, ok := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "0::/"); ok && filepath.IsLocal("./"+path) {
			return os.Open(filepath.Join(root, path))
		}
	}
	return nil, errors.New("its cgroup is out of sight")
}

// egressFilters lists the programs in force in a cgroup, its ancestors' included.
func egressFilters(group *os.File) ([]ebpf.ProgramID, error) {
	result, err := link.QueryPrograms(link.QueryOptions{
		Target: int(group.Fd()), Attach: ebpf.AttachCGroupInetEgress, QueryFlags: unix.BPF_F_QUERY_EFFECTIVE,
	})
	// A kernel without cgroup BPF has no filters. In a container, which is where
	// root may not ask, those from outside bind the daemon too.
	if errors.Is(err, ebpf.ErrNotSupported) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var ids []ebpf.ProgramID
	for _, program := range result.Programs {
		ids = append(ids, program.ID)
	}
	return ids, nil
}

// SocketJob makes a socket inside a client's cgroup. A program that calls Dial
// must give it to reexec.Dispatch.
var SocketJob = reexec.Job{Name: "socket", Run: sendSocket}

// The cgroup's owner can freeze the process that makes the socket.
const socketJobTimeout = 10 * time.Second

// replaceSocket replaces fd by a socket of the same family that was created in group.
func replaceSocket(ctx context.Context, fd int, group *os.File, client capture.Client) error {
	family, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	if err != nil {
		return err
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket pair")
	defer theirs.Close()

	ctx, cancel := context.WithTimeout(ctx, socketJobTimeout)
	defer cancel()
	cmd, err := SocketJob.Command(ctx, strconv.Itoa(family), strconv.Itoa(client.UID), strconv.Itoa(client.GID))
	if err != nil {
		return err
	}
	cmd.ExtraFiles = []*os.File{theirs}
	cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(group.Fd())}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w %s", err, strings.TrimSpace(string(out)))
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return err
	}
	if n < unix.CmsgLen(4) {
		return errors.New("no socket came back")
	}
	made := int(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]))
	defer unix.Close(made)
	return unix.Dup3(made, fd, unix.O_CLOEXEC)
}

// sendSocket runs in the client's cgroup. It gets a family, a user and a group.
func sendSocket(args []string) error {
	var family, uid, gid int
	if _, err := fmt.Sscan(strings.Join(args, " "), &family, &uid, &gid); err != nil {
		return err
	}
	// The real ids stay root's, so the user can neither signal nor trace it.
	if err := errors.Join(syscall.Setegid(gid), syscall.Seteuid(uid)); err != nil {
		return err
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	const toDaemon = 3
	return unix.Sendmsg(toDaemon, []byte{0}, unix.UnixRights(fd), nil, 0)
}
