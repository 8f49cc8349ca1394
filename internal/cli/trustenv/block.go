package trustenv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/text/encoding/unicode"

	"github.com/hmeter/hmeter/internal/base/files"
)

const (
	blockStart = "# >>> hmeter >>>"
	blockEnd   = "# <<< hmeter <<<"
	blockNote  = "# Lets Node, Python and others trust hmeter's CA. Undo: hmeter trust --shell --remove"
	// These lines in a block say how to restore the file when the block is removed.
	wasEmpty     = "# This file was empty before."
	hadNoNewline = "# This file had no final newline before."

	byteOrderMark  = "\ufeff"
	maxStartupFile = 4 << 20
)

// A startupFile is a place where the variables are set.
type startupFile struct {
	path   string
	wanted bool   // whether to install there; removal tries every file
	text   string // the lines of the block
	whole  bool   // the file is ours alone, and has no marks
}

func (f startupFile) read() (string, fs.FileInfo, error) {
	info, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil, nil
	case err != nil:
		return "", nil, err
	case !info.Mode().IsRegular() || info.Size() > maxStartupFile:
		return "", nil, fmt.Errorf("%s is not an ordinary start-up file", f.path)
	}
	data, err := os.ReadFile(f.path)
	return string(data), info, err
}

// set makes text the file's block, or takes the block out if text is empty.
func (f startupFile) set(text string) (changed bool, err error) {
	old, info, err := f.read()
	if err != nil {
		return false, err
	}
	updated, keep := text, false
	if !f.whole {
		if updated, keep, err = withBlock(old, info != nil, text); err != nil {
			return false, fmt.Errorf("%s: %w", f.path, err)
		}
	}
	if updated == old {
		return false, nil
	}
	if link, _ := os.Readlink(f.path); link != "" && info == nil {
		return false, fmt.Errorf("%s is a link to a missing file", f.path)
	} else if info != nil && info.Mode()&0o200 == 0 {
		return false, fmt.Errorf("%s is read-only; make it writable, or change it by hand", f.path)
	} else if err := f.write(updated, info, keep || link != ""); err != nil {
		return false, fmt.Errorf("change %s: %w", f.path, err)
	}
	return true, nil
}

// write replaces the file that info describes, or makes one if that is nil. An
// empty one is removed, unless it is to be kept. Links, such as those into a
// repository of dotfiles, stay links.
func (f startupFile) write(text string, info fs.FileInfo, keep bool) error {
	if info == nil {
		if err := os.MkdirAll(filepath.Dir(f.path), 0o755); err != nil {
			return err
		}
		return files.WriteAtomic(f.path, []byte(text), 0o644)
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Nlink > 1 {
		return overwrite(f.path, text)
	}
	if text == "" && !keep {
		return os.Remove(f.path)
	}
	target, err := filepath.EvalSymlinks(f.path)
	if err != nil {
		return err
	}
	return files.WriteAtomic(target, []byte(text), info.Mode().Perm())
}

// overwrite truncates the file only after writing, so that a full disk cannot empty it.
func overwrite(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if _, err = file.WriteString(text); err == nil {
		err = file.Truncate(int64(len(text)))
	}
	return errors.Join(err, file.Close())
}

// withBlock returns file with text as its marked block, or with none. The block
// goes last, so that it sees the user's own values. Every other byte is kept.
// keep says that the file is the user's even if it is empty.
func withBlock(file string, exists bool, text string) (updated string, keep bool, err error) {
	if text != "" && strings.Contains(file[:min(len(file), 8)], "\x00") {
		return "", false, errors.New("it is in UTF-16 or UTF-32, which no shell reads; save it as UTF-8")
	}
	rest, keep, err := withoutBlock(file)
	if text == "" || err != nil {
		return rest, keep, err
	}
	block := blockStart + "\n" + blockNote + "\n"
	switch {
	case rest == "" && (keep || exists && file == ""):
		block += wasEmpty + "\n"
	case rest != "" && !strings.HasSuffix(rest, "\n"):
		block = "\n" + block + hadNoNewline + "\n"
	}
	return rest + block + text + blockEnd + "\n", true, nil
}

// withoutBlock also finds a block that an editor has since saved with other line
// ends, or in UTF-16.
func withoutBlock(file string) (rest string, keep bool, err error) {
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		utf16 := unicode.UTF16(order, unicode.IgnoreBOM)
		text, _ := utf16.NewDecoder().String(file) // what is not UTF-16 has no mark then
		if same, _ := utf16.NewEncoder().String(text); same == file && strings.Contains(text, blockStart) {
			if rest, keep, err = cutBlock(text); err == nil {
				rest, err = utf16.NewEncoder().String(rest)
			}
			return rest, keep, err
		}
	}
	return cutBlock(file)
}

func cutBlock(file string) (rest string, keep bool, err error) {
	file, marked := strings.CutPrefix(file, byteOrderMark)
	var b strings.Builder
	if marked {
		b.WriteString(byteOrderMark)
	}
	inside, addedNewlineAt := false, -1
	for file != "" {
		line := firstLine(file)
		file = file[len(line):]
		switch mark := strings.TrimSpace(line); {
		case mark == blockStart && inside:
			return "", false, fmt.Errorf("the line %q is there twice; delete hmeter's lines by hand", blockStart)
		case mark == blockStart:
			inside = true
		case !inside:
			b.WriteString(line)
		case mark == blockEnd:
			inside = false
		case mark == wasEmpty:
			keep = true
		case mark == hadNoNewline:
			addedNewlineAt = b.Len()
		}
	}
	if inside {
		return "", false, fmt.Errorf("the line %q is missing; delete hmeter's lines by hand", blockEnd)
	}
	rest = b.String()
	if addedNewlineAt == len(rest) { // otherwise the newline now separates the user's own lines
		rest = strings.TrimSuffix(rest, "\n")
	}
	return rest, keep, nil
}

// firstLine returns text up to and with its first LF, CRLF or CR.
func firstLine(text string) string {
	end := strings.IndexAny(text, "\r\n")
	if end < 0 {
		return text
	}
	if strings.HasPrefix(text[end:], "\r\n") {
		end++
	}
	return text[:end+1]
}
