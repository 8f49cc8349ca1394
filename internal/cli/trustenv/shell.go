package trustenv

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"html"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/hmeter/hmeter/internal/base/asuser"
	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
)

const agentLabel = "dev.hmeter.env"

// An Account is a user whose start-up files are changed, with that user's rights.
type Account struct {
	user         asuser.User
	home, config string
	zsh          string // the folder of .zshrc
	mac          bool
	installed    func(shell string) bool
}

// AccountOf returns the account of a user.
func AccountOf(uid int) (Account, error) {
	a := Account{user: asuser.User{UID: uid, GID: os.Getegid()}, mac: runtime.GOOS == "darwin"}
	a.installed = func(shell string) bool {
		_, err := exec.LookPath(shell)
		return err == nil
	}
	if uid == os.Geteuid() && (uid != 0 || os.Getenv("SUDO_UID") == "") {
		a.home, a.config, a.zsh = os.Getenv("HOME"), os.Getenv("XDG_CONFIG_HOME"), os.Getenv("ZDOTDIR")
	}
	if a.home == "" {
		u, err := user.LookupId(strconv.Itoa(uid))
		if err != nil {
			return Account{}, fmt.Errorf("find the home folder: %w", err)
		}
		a.home = u.HomeDir
		a.user.GID, _ = strconv.Atoi(u.Gid) // it is a number on Unix
	}
	a.config, a.zsh = cmp.Or(a.config, filepath.Join(a.home, ".config")), cmp.Or(a.zsh, a.home)
	return a, nil
}

// Caller returns the account of the user who runs this program, or who ran sudo.
func Caller() (Account, error) {
	if uid, err := strconv.Atoi(os.Getenv("SUDO_UID")); err == nil && os.Geteuid() == 0 {
		return AccountOf(uid)
	}
	return AccountOf(os.Geteuid())
}

// startupFiles makes each shell run `hmeter env` as it starts. That merges the current
// values, and sets nothing once hmeter or its CA is gone.
func (a Account) startupFiles(p paths.Paths, exe string) []startupFile {
	command := func(quoting, output Syntax) string {
		line := quoting.quote(exe) + " env --quiet --shell " + string(output)
		if p.Data != paths.Default().Data {
			line += " --data-dir " + quoting.quote(p.Data)
		}
		return line
	}
	posix := func(output Syntax) string {
		return fmt.Sprintf("if [ -x %s ]; then eval \"$(%s)\"; fi\n", POSIX.quote(exe), command(POSIX, output))
	}
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	// A login shell reads only the first of these, so none may be added before it.
	profiles := []string{a.home + "/.bash_profile", a.home + "/.bash_login", a.home + "/.profile"}
	var files []startupFile
	first := slices.IndexFunc(profiles, exists)
	for i, path := range profiles {
		files = append(files, startupFile{path: path, text: posix(POSIX), wanted: i == first || first < 0 && i == len(profiles)-1})
	}
	return append(files,
		startupFile{path: a.home + "/.bashrc", text: posix(POSIX), wanted: a.installed("bash")},
		startupFile{path: a.zsh + "/.zshrc", text: posix(POSIX), wanted: a.installed("zsh") || exists(a.zsh+"/.zshrc")},
		// `zsh -lc` reads no .zshrc, and this is the last file that it does read.
		startupFile{path: a.zsh + "/.zlogin", text: posix(POSIX), wanted: a.installed("zsh") || exists(a.zsh+"/.zshrc")},
		// The files of conf.d run before this one, where the user's own values are.
		startupFile{path: a.config + "/fish/config.fish", wanted: a.installed("fish") || exists(a.config+"/fish"),
			text: fmt.Sprintf("if test -x %s; %s | source; end\n", Fish.quote(exe), command(Fish, Fish))},
		startupFile{path: a.config + "/environment.d/90-hmeter.conf", text: sessionDefaults(p), wanted: !a.mac, whole: true},
		startupFile{path: a.home + "/Library/LaunchAgents/" + agentLabel + ".plist", text: launchAgent(posix(Launchctl)), wanted: a.mac, whole: true},
	)
}

// sessionDefaults is for systemd's environment.d, which cannot run a command to merge
// files. It keeps a value that is set, and prefers a related variable to the bundle.
func sessionDefaults(p paths.Paths) string {
	if strings.ContainsAny(p.Certs(), "$\\\"'{}\n") {
		return blockNote + "\n"
	}
	own, bundle := filepath.Join(p.Certs(), files.CAFile), filepath.Join(p.Certs(), files.BundleFile)
	text := blockNote + "\n"
	for _, name := range slices.Concat(adding, replacing) {
		fallback := map[string]string{
			"NODE_EXTRA_CA_CERTS": own, "DENO_CERT": "${NODE_EXTRA_CA_CERTS}", "SSL_CERT_FILE": bundle,
			"REQUESTS_CA_BUNDLE": "${CURL_CA_BUNDLE:-${SSL_CERT_FILE}}",
		}[name]
		text += fmt.Sprintf("%s=${%[1]s:-%s}\n", name, fallback)
	}
	return text
}

func launchAgent(script string) string {
	return `<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0">
<dict>
	<key>Label</key><string>` + agentLabel + `</string>
	<key>ProgramArguments</key>
	<array><string>/bin/sh</string><string>-c</string><string>` + html.EscapeString(strings.TrimSpace(script)) + `</string></array>
	<key>RunAtLoad</key><true/>
</dict>
</plist>
`
}

// Install makes the user's future shells and login sessions set the variables,
// by running the hmeter at exe. It returns the files that now do so.
func (a Account) Install(p paths.Paths, exe string) (files []string, err error) {
	if p.Data, err = filepath.Abs(p.Data); err != nil {
		return nil, err
	}
	err = a.user.Run(func() (failed error) {
		for _, f := range a.startupFiles(p, exe) {
			if !f.wanted {
				continue
			}
			_, err := f.set(f.text)
			failed = errors.Join(failed, err)
			if err == nil {
				files = append(files, f.path)
			}
		}
		return failed
	})
	return files, err
}

// Remove undoes Install, and returns the files that it changed.
func (a Account) Remove() (files []string, err error) {
	err = a.user.Run(func() (failed error) {
		for _, f := range a.startupFiles(paths.Default(), "") {
			changed, err := f.set("")
			failed = errors.Join(failed, err)
			if changed {
				files = append(files, f.path)
			}
		}
		return failed
	})
	return files, err
}

// Installed returns the files in which Install has put the variables.
func (a Account) Installed() (files []string) {
	_ = a.user.Run(func() error { // if it fails, none are known
		for _, f := range a.startupFiles(paths.Default(), "") {
			if text, _, _ := f.read(); strings.Contains(strings.ReplaceAll(text, "\x00", ""), blockStart) || f.whole && text != "" {
				files = append(files, f.path)
			}
		}
		return nil
	})
	return files
}

// Executable returns a path of the running hmeter for start-up files. It prefers
// the one on PATH, which a package manager keeps valid across upgrades.
func Executable() (string, error) {
	exe, err := os.Executable()
	if err != nil {
		return "", err
	}
	if onPath, err := exec.LookPath("hmeter"); err == nil {
		found, _ := asuser.Stat(onPath) // LookPath has just seen it
		if own, err := asuser.Stat(exe); err == nil && own == found {
			return onPath, nil
		}
	}
	return exe, nil
}

// Offer explains, for a machine that has no tap, why the variables are needed.
// On a terminal it asks, and on a yes calls install for the caller's account.
func Offer(in io.Reader, out io.Writer, terminal bool, install func(Account) error) error {
	fmt.Fprintln(out, "\nNode and Python ignore the system's trust store, and on this system hmeter cannot\n"+
		"read them in another way. They keep working, but show as gaps until your shells\nset a few variables.")
	if terminal {
		fmt.Fprint(out, "Add those to your shells' start-up files now? [y/N] ")
		answer, _ := bufio.NewReader(in).ReadString('\n') // no answer is a no
		answer = strings.ToLower(strings.TrimSpace(answer))
		if answer == "y" || answer == "yes" {
			account, err := Caller()
			if err != nil {
				return err
			}
			return install(account)
		}
	}
	fmt.Fprintln(out, "`hmeter trust --shell` adds them.")
	return nil
}
