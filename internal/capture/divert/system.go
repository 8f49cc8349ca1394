package divert

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Mark is the firewall mark of the daemon's upstream sockets on Linux. It shares
// no bit with the masks of Tailscale, Kubernetes, Calico and Cilium.
const Mark = 0x68

// RouteProtocol marks the routes and routing rules of the tun backend on Linux.
const RouteProtocol = 'h'

// Control calls f with the descriptor behind raw.
func Control(raw syscall.RawConn, f func(fd int) error) (err error) {
	errRaw := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(errRaw, err)
}

// Tool runs a command of the system with some input, and returns what it printed
// on both outputs. If it is not installed the error wraps errors.ErrUnsupported.
func Tool(input, name string, args ...string) (string, error) {
	path, err := exec.LookPath(name)
	// The PATH of a service or of su may lack these.
	for _, dir := range []string{"/usr/sbin/", "/sbin/"} {
		if err != nil {
			path, err = exec.LookPath(dir + name)
		}
	}
	if err != nil {
		return "", fmt.Errorf("%s is not installed: %w", name, errors.ErrUnsupported)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Stdin, cmd.WaitDelay = strings.NewReader(input), time.Second
	out, err := cmd.CombinedOutput()
	if err != nil {
		said := bytes.Join(bytes.Fields(out), []byte(" "))
		return string(out), fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, said)
	}
	return string(out), nil
}
