package trustenv

import (
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/base/asuser"
	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/paths"
)

func put(t *testing.T, path, text string) string {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o755)); err != nil {
		t.Fatal(err)
	}
	return path
}

// roots returns a file whose certificates are mere words, since none is parsed.
func roots(words string) string {
	var list files.Certs
	for word := range strings.FieldsSeq(words) {
		list = append(list, []byte(word))
	}
	return string(list.PEM())
}

func wordsIn(file string) string {
	list, _ := files.ReadCerts(file)
	var words []string
	for _, der := range list {
		words = append(words, string(der))
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

func published(t *testing.T) paths.Paths {
	p := paths.Paths{Data: t.TempDir() + "/Application Support"}
	t.Setenv("HOME", t.TempDir())
	t.Setenv("XDG_CACHE_HOME", "")
	put(t, p.Certs()+"/"+files.CAFile, roots("ours"))
	put(t, p.Certs()+"/"+files.BundleFile, roots("public ours"))
	return p
}

func TestValuesAreMergedNotLost(t *testing.T) {
	p, dir := published(t), t.TempDir()
	corp := put(t, dir+"/corp.pem", "\ufeff"+strings.ReplaceAll(roots("corp"), "\n", "\r\n"))
	folder := filepath.Dir(put(t, dir+"/certs/1234.0", roots("hashed")))
	for _, c := range []struct {
		name    string
		environ []string
		differs map[string]string // from a clean environment
		note    string
	}{
		{name: "clean"},
		{"adding", []string{"NODE_EXTRA_CA_CERTS=" + corp}, map[string]string{"NODE_EXTRA_CA_CERTS": "corp ours", "DENO_CERT": "corp ours"}, ""},
		{"replacing", []string{"CURL_CA_BUNDLE=" + corp},
			map[string]string{"CURL_CA_BUNDLE": "corp ours", "REQUESTS_CA_BUNDLE": "corp ours public", "SSL_CERT_FILE": "corp ours public"}, ""},
		{"folder", []string{"REQUESTS_CA_BUNDLE=" + folder},
			map[string]string{"REQUESTS_CA_BUNDLE": "hashed ours", "SSL_CERT_FILE": "hashed ours public"}, ""},
		{"set after hmeter's", []string{"CURL_CA_BUNDLE=" + corp, "REQUESTS_CA_BUNDLE=" + p.Certs() + "/" + files.BundleFile},
			map[string]string{"CURL_CA_BUNDLE": "corp ours", "REQUESTS_CA_BUNDLE": "corp ours public", "SSL_CERT_FILE": "corp ours public"}, ""},
		{"overriding", []string{"AWS_CA_BUNDLE=" + corp}, map[string]string{"AWS_CA_BUNDLE": "corp ours"}, ""},
		{"missing", []string{"SSL_CERT_FILE=" + dir + "/none"}, map[string]string{"SSL_CERT_FILE": ""}, "SSL_CERT_FILE is left as it is"},
		{"not PEM", []string{"DENO_CERT=" + put(t, dir+"/der", "\x30\x82")}, map[string]string{"DENO_CERT": ""}, "plain PEM"},
	} {
		want := map[string]string{
			"NODE_EXTRA_CA_CERTS": "ours", "DENO_CERT": "ours", "KEEP": "",
			"SSL_CERT_FILE": "ours public", "REQUESTS_CA_BUNDLE": "ours public",
		}
		maps.Copy(want, c.differs)
		environ, notes, err := Environ(p, append(c.environ, "KEEP=1"))
		got := map[string]string{}
		for _, entry := range environ {
			name, value, _ := strings.Cut(entry, "=")
			got[name] = wordsIn(value)
		}
		if err != nil || !maps.Equal(got, want) || len(got) != len(environ) || (len(notes) > 0) != (c.note != "") || !strings.Contains(strings.Join(notes, ""), c.note) {
			t.Errorf("%s: %v, %q, %v", c.name, got, notes, err)
		}
		again, _, _ := Environ(p, environ)
		if !slices.Equal(slices.Sorted(slices.Values(again)), slices.Sorted(slices.Values(environ))) {
			t.Errorf("%s: a nested shell gets %q, its parent %q", c.name, again, environ)
		}
	}
}

func TestMergedFileIsKeptCurrent(t *testing.T) {
	p := published(t)
	corp := put(t, t.TempDir()+"/corp.pem", roots("corp"))
	merged := func() string {
		vars, _, _ := Vars(p, func(name string) string { return map[string]string{"NODE_EXTRA_CA_CERTS": corp}[name] })
		return vars[0].Value
	}
	file := merged()
	put(t, p.Certs()+"/"+files.CAFile, roots("ours further"))
	if merged() != file || wordsIn(file) != "corp further ours" {
		t.Errorf("it holds %q", wordsIn(file))
	}
	if environ, _, err := Environ(paths.Paths{Data: t.TempDir()}, []string{"A=1"}); !errors.Is(err, ErrNoCA) || len(environ) != 1 {
		t.Errorf("with no CA: %q, %v", environ, err)
	}
}

func accountIn(home string) Account {
	return Account{
		user: asuser.User{UID: os.Geteuid(), GID: os.Getegid()}, home: home, zsh: home, config: home + "/.config",
		installed: func(string) bool { return true },
	}
}

func TestRealShells(t *testing.T) {
	p, home := published(t), t.TempDir()
	const value = `/a b/it's \"$odd\`
	vars := []Var{{"SSL_CERT_FILE", value}}
	tools := t.TempDir() + "/it's here"
	put(t, tools+"/sh", POSIX.Script(vars))
	put(t, tools+"/fish", Fish.Script(vars))
	exe := put(t, tools+"/hmeter", "#!/bin/sh\n[ \"$6\" = '"+p.Data+"' ] && cat \"${0%/*}/$4\"\n")
	if _, err := accountIn(home).Install(p, exe); err != nil {
		t.Fatal(err)
	}
	check := func(want string) {
		t.Helper()
		for _, shell := range [][]string{{"bash", "-ic"}, {"bash", "-lc"}, {"zsh", "-ic"}, {"zsh", "-lc"}, {"fish", "-c"}} {
			cmd := exec.Command(shell[0], shell[1], `printf '<%s>' "$SSL_CERT_FILE"`)
			cmd.Env = []string{"HOME=" + home, "PATH=/usr/bin:/bin", "TERM=dumb"}
			if out, err := cmd.CombinedOutput(); err != nil || !strings.HasSuffix(string(out), "<"+want+">") || strings.Contains(string(out), "hmeter") {
				t.Errorf("%s: %s, %v", shell, out, err)
			}
		}
	}
	check(value)
	os.Remove(exe)
	check("")
}

func TestInstallAndRemoveKeepTheUsersFiles(t *testing.T) {
	p, home := published(t), t.TempDir()
	a := accountIn(home)
	const own = "alias l=ls\r\n# caf\xe9\n"
	put(t, home+"/.bash_profile", own)
	if err := os.Symlink(put(t, home+"/dotfiles/zshrc", own), home+"/.zshrc"); err != nil {
		t.Fatal(err)
	}
	for _, a.mac = range []bool{false, true} {
		if _, err := a.Install(p, "/old/hmeter"); err != nil {
			t.Fatal(err)
		}
		files, err := a.Install(p, "/new/hmeter")
		text, _ := os.ReadFile(home + "/dotfiles/zshrc")
		if err != nil || len(files) != 6 || !slices.Equal(a.Installed(), files) || strings.Count(string(text), blockStart) != 1 || strings.Contains(string(text), "/old/") {
			t.Fatalf("installed in %q, %v:\n%s", files, err, text)
		}
		if session, _ := os.ReadFile(files[5]); a.mac != strings.Contains(string(session), "--shell launchctl") {
			t.Errorf("the login session gets:\n%s", session)
		}
		if removed, err := a.Remove(); err != nil || !slices.Equal(removed, files) || a.Installed() != nil {
			t.Fatalf("removed from %q, %v", removed, err)
		}
		for name, want := range map[string]string{".bash_profile": own, ".zshrc": own, ".bashrc": "", ".profile": ""} {
			if got, err := os.ReadFile(home + "/" + name); string(got) != want || (err != nil) != (want == "") {
				t.Errorf("%s is left as %q, %v", name, got, err)
			}
		}
	}

	damaged := blockStart + "\n" + own
	put(t, home+"/.bashrc", damaged)
	_, err := a.Remove()
	if got, _ := os.ReadFile(home + "/.bashrc"); err == nil || string(got) != damaged {
		t.Errorf("a block with no end: %v, leaving %q", err, got)
	}
}

func TestAFileComesBackAsItWas(t *testing.T) {
	f := startupFile{path: t.TempDir() + "/rc"}
	set := func(text string) string {
		t.Helper()
		_, err := f.set(text)
		got, errRead := os.ReadFile(f.path)
		if err := errors.Join(err, errRead); err != nil {
			t.Fatal(err)
		}
		return string(got)
	}
	for _, own := range []string{"", "a", "a\n", "a\r\n", "a\rb\r", "\ufeff", "\ufeffa\n", "caf\xe9\n\n"} {
		put(t, f.path, own)
		set("old\n")
		if with := set("new\n"); !strings.Contains("\n"+with, "\n"+blockStart+"\n") || set("") != own {
			t.Errorf("%q became %q, and then %q", own, with, set(""))
		}
	}

	put(t, f.path, "a")
	put(t, f.path, set("new\n")+"b\n")
	if got := set("new\n"); !strings.HasPrefix(got, "a\nb\n"+blockStart) {
		t.Errorf("the block is not last: %q", got)
	}

	with := set("new\n")
	for name, save := range map[string]func(string) string{
		"CR":       func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"UTF-16LE": func(s string) string { return "\xff\xfe" + strings.Join(strings.Split(s, ""), "\x00") + "\x00" },
		"UTF-16BE": func(s string) string { return "\x00" + strings.Join(strings.Split(s, ""), "\x00") },
	} {
		put(t, f.path, save(with))
		if set("") != save("a\nb\n") {
			t.Errorf("saved as %s, it is left as %q", name, set(""))
		}
		if _, err := f.set("new\n"); (err != nil) != strings.HasPrefix(name, "UTF-16") {
			t.Errorf("installing in %s: %v", name, err)
		}
	}
}

func TestHardLinksAndReadOnlyFiles(t *testing.T) {
	dir := t.TempDir()
	f := startupFile{path: put(t, dir+"/rc", "a\n")}
	if err := os.Link(f.path, dir+"/twin"); err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{"new\n", ""} {
		_, err := f.set(text)
		if twin, _ := os.ReadFile(dir + "/twin"); err != nil || (string(twin) == "a\n") != (text == "") {
			t.Errorf("the twin is %q, %v", twin, err)
		}
	}
	if err := os.Chmod(f.path, 0o444); err != nil {
		t.Fatal(err)
	}
	if changed, err := f.set("new\n"); changed || err == nil || !strings.Contains(err.Error(), "read-only") {
		t.Errorf("changed %v, %v", changed, err)
	}
}
