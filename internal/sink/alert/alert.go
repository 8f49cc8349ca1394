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
	"github.com/hmeter/hmeter/internal/data/config"
)

// Send delivers an alert in each way that is turned on. A machine without a
// desktop is no error, and no error holds the webhook's URL.
func Send(ctx context.Context, c config.Alerts, owner int, a budget.Alert) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	a.Text = safetext.Line(a.Text)
	if c.Desktop == nil || *c.Desktop {
		notify(ctx, owner, a.Text)
	}
	if c.Webhook == "" {
		return nil
	}
	// Chat services read mentions and links in the text.
	a.Text = strings.NewReplacer("<", "‹", ">", "›").Replace(a.Text)
	err := post(ctx, c.Webhook, a)
	for pause := time.Second; err != nil && pause < 20*time.Second; pause *= 4 {
		select {
		case <-ctx.Done():
			return err
		case <-time.After(pause):
		}
		err = post(ctx, c.Webhook, a)
	}
	return err
}

func post(ctx context.Context, webhook string, a budget.Alert) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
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
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("the webhook answered with status %d", resp.StatusCode)
	}
	return nil
}

func notify(ctx context.Context, owner int, text string) {
	u, err := user.LookupId(strconv.Itoa(owner))
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	argv := desktopCommand(runtime.GOOS, u.Uid, text)
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = "/", []string{"HOME=" + u.HomeDir, "LANG=C.UTF-8", "DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/" + u.Uid + "/bus"}
	if gid, _ := strconv.Atoi(u.Gid); runtime.GOOS != "darwin" { // there, sudo changes the user
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(owner), Gid: uint32(gid)}}
	}
	_ = cmd.Run() // the log and the status have the warning too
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
