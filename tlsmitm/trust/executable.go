package trust

import (
	"bytes"
	"debug/elf"
	"debug/macho"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	maxHeaders = 16 << 20 // how much of an executable its parser may read
	maxSearch  = 1 << 30  // how much of one is searched for a text
)

// An executable is what has been learnt of one file. Nothing is read until asked for.
type executable struct {
	mu       sync.Mutex // held while reading, so that many new processes share one read
	parsed   bool
	sections map[string]span
	libs     []string
	// privileged files make their runtime ignore some variables.
	privileged bool
	found      map[search]bool
}

type span struct{ offset, size int64 }

type search struct{ section, text string }

// parse reads the headers of the file at path, if that is not done yet. A file
// of an unknown format has no sections.
func (e *executable) parse(path string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.parsed {
		return nil
	}
	f, err := openExecutable(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	_, noCaps := unix.Fgetxattr(int(f.Fd()), "security.capability", nil)
	e.privileged = noCaps == nil || info.Mode()&(os.ModeSetuid|os.ModeSetgid) != 0
	e.sections, e.found, e.parsed = map[string]span{}, map[search]bool{}, true

	r := &limitedReaderAt{ReaderAt: f, left: maxHeaders}
	if file, err := elf.NewFile(r); err == nil {
		for _, s := range file.Sections {
			if knownSection(s.Name) {
				e.sections[strings.Clone(s.Name)] = span{int64(s.Offset), int64(s.FileSize)}
			}
			if s.Flags&elf.SHF_COMPRESSED != 0 && !strings.HasPrefix(s.Name, ".debug") {
				return nil // no linker does that, and it could unpack to any size
			}
		}
		libs, _ := file.ImportedLibraries() // a static file has none
		e.setLibs(libs)
	} else if file, err := macho.NewFile(r); err == nil {
		e.readMachO(file, 0)
	} else if fat, err := macho.NewFatFile(r); err == nil {
		e.readMachO(fat.Arches[0].File, int64(fat.Arches[0].Offset))
	}
	return nil
}

// openExecutable does not wait if a FIFO has taken the file's place.
func openExecutable(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
}

func knownSection(name string) bool {
	return slices.Contains([]string{".go.buildinfo", ".bun", ".dynstr", ".rodata"}, name)
}

// readMachO gives the parts of a Mach-O file the names of their ELF equivalents.
func (e *executable) readMachO(file *macho.File, base int64) {
	if s := file.Section("__go_buildinfo"); s != nil {
		e.sections[".go.buildinfo"] = span{base + int64(s.Offset), int64(s.Size)}
	}
	for segment, name := range map[string]string{"__BUN": ".bun", "__TEXT": ".rodata"} {
		if s := file.Segment(segment); s != nil {
			e.sections[name] = span{base + int64(s.Offset), int64(s.Filesz)}
		}
	}
	libs, _ := file.ImportedLibraries() // it cannot fail
	e.setLibs(libs)
}

func (e *executable) setLibs(paths []string) {
	for _, lib := range paths[:min(len(paths), 128)] {
		lib = lib[strings.LastIndexByte(lib, '/')+1:]
		e.libs = append(e.libs, strings.Clone(lib[:min(len(lib), 64)]))
	}
}

func (e *executable) has(section string) bool {
	_, ok := e.sections[section]
	return ok
}

func (e *executable) links(prefix string) bool {
	return slices.ContainsFunc(e.libs, func(lib string) bool { return strings.HasPrefix(lib, prefix) })
}

// mentions reports whether a section of the file at path holds the text.
func (e *executable) mentions(path string, s search) (bool, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	at, ok := e.sections[s.section]
	if found, known := e.found[s]; known || !ok {
		return found, nil
	}
	f, err := openExecutable(path)
	if err != nil {
		return false, err
	}
	defer f.Close()
	found, err := contains(io.NewSectionReader(f, at.offset, min(at.size, maxSearch)), []byte(s.text))
	if err == nil {
		e.found[s] = found
	}
	return found, err
}

func contains(r io.Reader, text []byte) (bool, error) {
	buf := make([]byte, 128<<10)
	for kept := 0; ; {
		n, err := io.ReadFull(r, buf[kept:])
		switch {
		case bytes.Contains(buf[:kept+n], text):
			return true, nil
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return false, nil
		case err != nil:
			return false, err
		}
		kept = copy(buf, buf[len(buf)-len(text):])
	}
}

// limitedReaderAt keeps headers that claim huge tables from costing that much memory.
type limitedReaderAt struct {
	io.ReaderAt
	left int
}

func (m *limitedReaderAt) ReadAt(p []byte, offset int64) (int, error) {
	m.left -= len(p)
	if m.left < 0 {
		return 0, errors.New("the executable's headers are too large")
	}
	return m.ReaderAt.ReadAt(p, offset)
}
