package attribution

import (
	"net/url"
	"path"
	"strings"

	"github.com/hmeter/hmeter/internal/base/asuser"
)

const (
	maxGitLine   = 8 << 10
	maxGitConfig = 1 << 20
)

// A repository is what git's own files say of a checkout.
type repository struct {
	top    string // the folder of this checkout
	main   string // the same, or for a worktree that of its main repository
	branch string
	remote string
}

// repositoryAt reads the checkout whose top folder is dir, if it is one.
func repositoryAt(v asuser.View, dir string) (repository, bool) {
	gitDir := path.Join(dir, ".git")
	info, err := v.Stat(gitDir)
	if err != nil {
		return repository{}, false
	}
	r := repository{top: dir, main: dir}
	common := gitDir
	if !info.IsDir() { // a worktree or a submodule
		target, ok := strings.CutPrefix(firstLine(v, gitDir), "gitdir: ")
		if !ok {
			return repository{}, false
		}
		gitDir = resolve(dir, target)
		common = gitDir
		if shared := firstLine(v, path.Join(gitDir, "commondir")); shared != "" {
			common = resolve(gitDir, shared)
			r.main = common
			if strings.HasPrefix(path.Base(common), ".") { // .git, or .bare
				r.main = path.Dir(common)
			}
		}
	}
	head := firstLine(v, path.Join(gitDir, "HEAD"))
	if head == "" {
		return repository{}, false
	}
	r.branch = branchOf(v, gitDir, head)
	if config, err := v.ReadFile(path.Join(common, "config"), maxGitConfig); err == nil {
		r.remote = cleanRemote(remoteURL(string(config)))
	}
	return r, true
}

func firstLine(v asuser.View, file string) string {
	data, _ := v.ReadFile(file, maxGitLine) // unreadable counts as absent
	line, _, _ := strings.Cut(string(data), "\n")
	return strings.TrimSpace(line)
}

func resolve(dir, name string) string {
	if path.IsAbs(name) {
		return path.Clean(name)
	}
	return path.Join(dir, name)
}

// branchOf returns the branch, also during a rebase, or else the short commit id.
func branchOf(v asuser.View, gitDir, head string) string {
	if ref, ok := strings.CutPrefix(head, "ref:"); ok {
		name, ok := strings.CutPrefix(strings.TrimSpace(ref), "refs/heads/")
		if !ok || name == ".invalid" { // the reftable format keeps the real one elsewhere
			return ""
		}
		return cleanName(name)
	}
	for _, file := range []string{"rebase-merge/head-name", "rebase-apply/head-name"} {
		if name, ok := strings.CutPrefix(firstLine(v, path.Join(gitDir, file)), "refs/heads/"); ok {
			return cleanName(name)
		}
	}
	if (len(head) == 40 || len(head) == 64) && strings.Trim(head, "0123456789abcdef") == "" {
		return head[:7]
	}
	return ""
}

// remoteURL returns the address of origin, or else of the first remote.
func remoteURL(config string) string {
	var remote, first string
	for line := range strings.Lines(strings.TrimPrefix(config, "\ufeff")) {
		line = strings.TrimSpace(line)
		if header, ok := strings.CutPrefix(line, "["); ok {
			header, line, _ = strings.Cut(header, "]")
			section, name, _ := strings.Cut(header, " ")
			remote = ""
			if strings.EqualFold(section, "remote") {
				remote = strings.Trim(name, `" `)
			}
		}
		key, value, _ := strings.Cut(line, "=")
		if remote == "" || !strings.EqualFold(strings.TrimSpace(key), "url") {
			continue
		}
		value = strings.TrimSpace(value)
		if quoted, ok := strings.CutPrefix(value, `"`); ok {
			value, _, _ = strings.Cut(quoted, `"`)
		} else if end := strings.IndexAny(value, "#; \t"); end >= 0 {
			value = value[:end]
		}
		if remote == "origin" {
			return value
		}
		if first == "" {
			first = value
		}
	}
	return first
}

// cleanRemote returns host/path, or "" for a local or unclear address.
func cleanRemote(address string) string {
	if !strings.Contains(address, "://") { // [user@]host:path
		host, rest, ok := strings.Cut(address, ":")
		if !ok || strings.Contains(host, "/") || strings.HasPrefix(rest, ":") {
			return ""
		}
		address = "ssh://" + host + "/" + rest
	}
	u, err := url.Parse(address)
	// An @ after the host means that a password held a delimiter, and the
	// parts cannot be told apart.
	if err != nil || u.Hostname() == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		return ""
	}
	repo := strings.TrimSuffix(strings.Trim(u.Path, "/"), ".git")
	if repo == "" {
		return ""
	}
	return cleanName(strings.ToLower(u.Hostname()) + "/" + repo)
}
