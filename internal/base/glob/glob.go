// Package glob matches names that are not paths, so that a star crosses slashes.
package glob

import "strings"

// Match reports whether name matches a pattern in which "*" is any text.
func Match(pattern, name string) bool {
	head, rest, starred := strings.Cut(pattern, "*")
	name, ok := strings.CutPrefix(name, head)
	if !ok || !starred {
		return ok && name == ""
	}
	for {
		part, more, starred := strings.Cut(rest, "*")
		if !starred {
			return strings.HasSuffix(name, part)
		}
		if _, name, ok = strings.Cut(name, part); !ok {
			return false
		}
		rest = more
	}
}
