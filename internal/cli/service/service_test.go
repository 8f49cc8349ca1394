package service

import (
	"encoding/xml"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

var odd = paths.Paths{Config: "/etc/a b/100%.toml", Data: `/srv/<$HOME> & "more"`}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	if runtime.GOOS != "linux" {
		labtest.Unsupported(t, "there is no systemd here")
	}
	for _, p := range []paths.Paths{paths.Default(), odd} {
		file := filepath.Join(t.TempDir(), unit)
		if err := os.WriteFile(file, []byte(systemd{}.define([]string{"/bin/true", p.Config, p.Data}, p)), 0o644); err != nil {
			t.Fatal(err)
		}
		if out, err := exec.Command("systemd-analyze", "verify", file).CombinedOutput(); err != nil || strings.Contains(string(out), unit) {
			t.Errorf("%v: %s", err, out)
		}
	}
	if got, want := (systemd{}).word(odd.Config+odd.Data), `"/etc/a b/100%%.toml/srv/<$$HOME> & \"more\""`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLaunchdLifeCycle(t *testing.T) {
	dir := t.TempDir()
	s := Service{launchd{dir: dir, tool: dir + "/launchctl"}}
	// As on a Mac, the first bootstrap comes too soon after the bootout.
	const script = "#!/bin/sh\ncd \"$(dirname \"$0\")\"; echo \"$1\" >>log\n[ \"$1\" != bootstrap ] || [ \"$(grep -c bootstrap log)\" -gt 1 ]\n"
	argv := []string{"/usr/local/bin/hmeter", odd.Config, odd.Data}
	text := s.define(argv, odd)
	if os.WriteFile(dir+"/launchctl", []byte(script), 0o755) != nil || os.WriteFile(s.file(), []byte(text), 0o644) != nil {
		t.Fatal("cannot write the files")
	}
	var plist struct {
		Arguments []string `xml:"dict>array>string"`
	}
	if err := xml.Unmarshal([]byte(text), &plist); err != nil || !slices.Equal(plist.Arguments, argv) {
		t.Errorf("the plist runs %q: %v", plist.Arguments, err)
	}
	if s.Installed(odd) == "" || s.Installed(paths.Paths{Data: "/srv"}) != "" {
		t.Error("the service is not told by its data folder")
	}
	if s.enable(t.Context()) != nil || s.restart(t.Context()) != nil {
		t.Error("it did not start")
	}
	if was, err := s.Uninstall(t.Context(), odd); !was || err != nil || s.Installed(odd) != "" {
		t.Errorf("uninstall: %v, %v", was, err)
	}
	if log, _ := os.ReadFile(dir + "/log"); string(log) != "enable\nbootout\nbootstrap\nbootstrap\nbootout\n" {
		t.Errorf("launchctl was told:\n%s", log)
	}
}

func TestUnderLaunchdOnlyAStartOnRequestEndsDown(t *testing.T) {
	dir := t.TempDir()
	p, s := paths.Paths{Data: dir}, Service{launchd{run: dir, sysctl: dir + "/sysctl"}}
	if err := errors.Join(os.Mkdir(p.State(), 0o700), os.WriteFile(p.StayDown(), nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		boot   string
		starts bool
	}{{"A", false}, {"B", false}, {"B", true}} {
		if err := os.WriteFile(dir+"/sysctl", []byte("#!/bin/sh\necho "+step.boot), 0o755); err != nil {
			t.Fatal(err)
		}
		// There are no saved options, so a start gets no further than that.
		var said strings.Builder
		err := s.Supervise(t.Context(), p, &said)
		if errors.Is(err, fs.ErrNotExist) != step.starts || exists(p.StayDown()) == step.starts || strings.Contains(said.String(), "sudo hmeter up") == step.starts {
			t.Errorf("%+v: %v; it said %q", step, err, said.String())
		}
	}
}
