package dashboard

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// Open starts the user's browser on the page, and does not wait for it.
//
// Every user can read a command line, so the browser gets a one-time ticket instead of the
// token. Only a connection of this user's can redeem it.
func (s *Server) Open() error {
	words, err := browserCommand()
	if err != nil {
		return err
	}
	cmd := exec.Command(words[0], append(words[1:], s.ticketURL())...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // Ctrl-C must not close the browser
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start a browser: %w", err)
	}
	go func() { _ = cmd.Wait() }() // reaps it, if it ends before this program does
	return nil
}

func (s *Server) ticketURL() string { return s.origin() + "/open?ticket=" + s.ticket }

func browserCommand() ([]string, error) {
	// BROWSER is a list of commands, in which %s may stand for the address.
	chosen, _, _ := strings.Cut(os.Getenv("BROWSER"), ":")
	if _, err := exec.LookPath(chosen); err == nil {
		return []string{chosen}, nil // a path may have spaces
	}
	switch words := strings.Fields(strings.ReplaceAll(chosen, "%s", "")); {
	case len(words) > 0:
		return words, nil
	case os.Geteuid() == 0:
		return nil, errors.New("a browser should not run as root")
	case runtime.GOOS == "darwin":
		return []string{"open"}, nil
	case os.Getenv("DISPLAY") == "" && os.Getenv("WAYLAND_DISPLAY") == "":
		return nil, errors.New("there is no display")
	}
	return []string{"xdg-open"}, nil
}
