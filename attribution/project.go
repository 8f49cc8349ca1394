package attribution

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/hmeter/hmeter/internal/base/asuser"
	"github.com/hmeter/hmeter/internal/base/files"
)

const (
	projectFile    = ".hmeter.toml"
	maxProjectFile = 16 << 10
	maxName        = 200
)

// A Project is what a process was working on.
type Project struct {
	Name   string // empty only if not even the working folder is known
	Branch string // for a detached HEAD, the short commit id
	Remote string // host/path, without credentials
	// Problem says why a file that might have changed the answer was passed
	// over. It quotes nothing from that file.
	Problem string
}

// A Rule gives a project to a folder and to everything below it.
type Rule struct {
	// Path is absolute, or starts with ~/ for the home of the process's user.
	// Its elements are patterns of path.Match.
	Path string
	// Name is the project. If it is empty, the folder that matched gives its name.
	Name string
}

// Projects finds the project of a process. It is safe for concurrent use.
type Projects struct {
	rules []Rule
	names *names
}

// NewProjects returns a finder that keeps the names it gave to repositories in
// the file at state, so that they last. If state is empty, it keeps them in memory.
func NewProjects(rules []Rule, state string) *Projects {
	return &Projects{rules: rules, names: &names{file: state}}
}

// Of returns the project of p while it works in cwd, from the files as they are
// now. The first of these gives the name: given; HMETER_PROJECT in p's
// environment; the nearest .hmeter.toml; a rule; the git repository; cwd itself.
func (ps *Projects) Of(p *Process, cwd, given string) Project { return ps.find(p, cwd, given, true) }

// Preview returns the project that a call of p's would have now. It changes no file.
func (ps *Projects) Preview(p *Process) Project { return ps.find(p, p.Cwd(), "", false) }

// Here returns the project that the calling process would have if it worked in
// dir. It changes no file.
func (ps *Projects) Here(dir string) Project {
	p, err := Lookup(os.Getpid())
	if err != nil {
		p = &Process{UID: os.Geteuid(), GID: os.Getegid(), Env: os.Environ()}
	}
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	if real, err := filepath.EvalSymlinks(dir); err == nil {
		dir = real
	}
	return ps.find(p, dir, "", false)
}

// folderInfo is what the files in and above a folder say.
type folderInfo struct {
	cwd     string
	named   string // by a project file
	repo    repository
	problem string
}

func (ps *Projects) find(p *Process, cwd, given string, keep bool) Project {
	at := p.place(cwd)
	found := Project{Branch: at.repo.branch, Remote: at.repo.remote, Problem: at.problem}
	found.Name = cmp.Or(cleanName(given), cleanName(p.Getenv("HMETER_PROJECT")), at.named, ps.byRule(cwd, p.Home))
	if rest, ok := below(cwd, at.repo.top); found.Name == "" && ok && at.repo.main != at.repo.top {
		found.Name = ps.byRule(path.Join(at.repo.main, rest), p.Home)
	}
	switch {
	case found.Name != "" || cwd == "":
	case at.repo.main == "":
		found.Name = cleanName(path.Base(cwd))
	default:
		var err error
		if found.Name, err = ps.names.of(at.repo, keep); err != nil {
			found.Problem = err.Error()
		}
	}
	return found
}

func (p *Process) place(cwd string) folderInfo {
	if !path.IsAbs(cwd) {
		return folderInfo{}
	}
	at, err := asuser.WithView(p.user(), p.Root, cwd, func(v asuser.View) (folderInfo, error) { return readFolderInfo(v, cwd), nil })
	// Once a process has exited, the path p.Root no longer opens its root folder.
	if err == nil && (p.Root == "" || p.Alive() || p.project.Load() == nil) {
		p.project.Store(&at)
		return at
	}
	if last := p.project.Load(); last != nil && last.cwd == cwd {
		return *last
	}
	if err != nil {
		at.problem = fmt.Sprintf("look for a project in %s: %v", cwd, err)
	}
	return at
}

func readFolderInfo(v asuser.View, cwd string) folderInfo {
	at := folderInfo{cwd: cwd}
	for dir := path.Clean(cwd); at.named == "" || at.repo.top == ""; dir = path.Dir(dir) {
		at.readProjectFile(v, dir)
		if at.repo.top == "" {
			at.repo, _ = repositoryAt(v, dir)
			if at.repo.main != at.repo.top { // the file need not be committed
				at.readProjectFile(v, at.repo.main)
			}
		}
		if dir == "/" {
			break
		}
	}
	return at
}

func (at *folderInfo) readProjectFile(v asuser.View, dir string) {
	if at.named != "" {
		return
	}
	file := path.Join(dir, projectFile)
	data, err := v.ReadFile(file, maxProjectFile)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	if err == nil {
		at.named, err = parseProjectFile(data)
	} else {
		err = errors.Unwrap(err)
	}
	if err != nil && at.problem == "" {
		at.problem = fmt.Sprintf(`%s was ignored: %v; it should be a file with a line such as project = "acme"`, file, err)
	}
}

func parseProjectFile(data []byte) (string, error) {
	text, err := files.ReadText(bytes.NewReader(data), 2*maxProjectFile)
	if err != nil {
		return "", err
	}
	if !utf8.Valid(text) {
		return "", errors.New("it is not saved as UTF-8")
	}
	if bytes.Count(text, []byte("["))+bytes.Count(text, []byte("{")) > 256 {
		return "", errors.New("it has more than 256 brackets")
	}
	var file struct {
		Project string `toml:"project"`
	}
	if err := toml.Unmarshal(text, &file); err != nil {
		if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := bad.Position()
			return "", fmt.Errorf("line %d is not valid", line)
		}
		return "", errors.New("it is not valid TOML")
	}
	if name := cleanName(file.Project); name != "" {
		return name, nil
	}
	return "", errors.New("it names no project")
}

// byRule applies the rule that matches the deepest folder; of equals, the first.
func (ps *Projects) byRule(dir, home string) string {
	for ; len(ps.rules) > 0 && path.IsAbs(dir); dir = path.Dir(dir) {
		inHome, ok := below(dir, home)
		for _, r := range ps.rules {
			pattern, subject := r.Path, dir
			if strings.HasPrefix(pattern, "~") {
				if !ok || home == "" {
					continue
				}
				subject = path.Join("~", inHome)
			}
			if match, _ := path.Match(path.Clean(pattern), subject); match { // a bad pattern matches nothing
				return cleanName(cmp.Or(r.Name, path.Base(dir)))
			}
		}
		if dir == "/" {
			break
		}
	}
	return ""
}

// cleanName makes text that a user controls fit to be stored as a name.
func cleanName(s string) string {
	s = strings.ToValidUTF8(strings.TrimSpace(s), "\ufffd")
	if len(s) > maxName {
		s = strings.ToValidUTF8(s[:maxName], "")
	}
	return strings.Clone(s)
}
