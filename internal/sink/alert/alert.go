// Package alert tells the owner of a warning, on the desktop and by a webhook.
package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"os/exec"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/data/budget"
)

// attemptTimeout bounds one attempt to deliver one alert.
const attemptTimeout = 10 * time.Second

// errRefused says that the fault may lie with one alert, and not with the webhook.
var errRefused = errors.New("the webhook refused it")

// post returns no error that holds the webhook's URL.
func post(ctx context.Context, webhook string, a budget.Alert) error {
	// Chat services read mentions and links in the text.
	a.Text = strings.NewReplacer("<", "‹", ">", "›").Replace(safetext.Line(a.Text))
	body, err := json.Marshal(a)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, webhook, bytes.NewReader(body))
	if err != nil {
		return errors.New("the webhook is not a URL")
	}
	req.Header.Set("Content-Type", "application/json")
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	defer client.CloseIdleConnections()
	resp, err := client.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err
	} else if err != nil {
		return err
	}
	resp.Body.Close()
	switch status := resp.StatusCode; {
	case status == http.StatusBadRequest, status == http.StatusRequestEntityTooLarge, status == http.StatusUnprocessableEntity:
		return fmt.Errorf("%w with status %d", errRefused, status)
	case status/100 != 2:
		return fmt.Errorf("the webhook answered with status %d", status)
	}
	return nil
}

// notify fails while the owner is not logged in. A machine without a desktop is no error.
func notify(ctx context.Context, owner int, text string) error {
	u, err := user.LookupId(strconv.Itoa(owner))
	if err != nil {
		return err
	}
	argv := desktopCommand(runtime.GOOS, u.Uid, safetext.Line(text))
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = "/", []string{"HOME=" + u.HomeDir, "LANG=C.UTF-8", "DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/" + u.Uid + "/bus"}
	if gid, _ := strconv.Atoi(u.Gid); runtime.GOOS != "darwin" { // there, sudo changes the user
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(owner), Gid: uint32(gid)}}
	}
	if err := cmd.Run(); !errors.Is(err, exec.ErrNotFound) {
		return err
	}
	return nil
}

// desktopCommand passes the text as an argument, where it cannot be taken for code.
func desktopCommand(goos, uid, text string) []string {
	if goos == "darwin" {
		return []string{"/bin/launchctl", "asuser", uid, "/usr/bin/sudo", "-u", "#" + uid, "/usr/bin/osascript",
			"-e", "on run argv", "-e", `display notification (item 1 of argv) with title "hmeter"`, "-e", "end run", "--", text}
	}
	// The body of a notification is markup.
	return []string{"notify-send", "--app-name=hmeter", "--", "hmeter", html.EscapeString(text)}
}
