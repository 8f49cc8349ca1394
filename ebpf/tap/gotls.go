//go:build linux && (amd64 || arm64)

package tap

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

const (
	goPrefix = "crypto/tls.(*Conn)."
	goRead   = goPrefix + "Read"
	goWrite  = goPrefix + "Write"
	goClose  = goPrefix + "Close"
)

// goSites returns where to probe a Go program, with the returns first. It reads
// the runtime's own function table, which stripping leaves in place.
func goSites(f *elfFile) ([]site, error) {
	if f.section(".go.buildinfo") == nil {
		return nil, ErrNoSymbols
	}
	table, err := findGoTable(f)
	if err != nil {
		return nil, err
	}
	funcs, err := table.lookup(goRead, goWrite, goClose)
	if err != nil {
		return nil, err
	}
	read, write := funcs[goRead], funcs[goWrite]
	if read == nil || write == nil {
		return nil, ErrNoSymbols
	}
	if read.leaves || len(read.returns) == 0 || !read.keepsArgument(1) || !read.keepsArgument(2) {
		return nil, errors.New(goRead + " does not keep its arguments until it returns")
	}
	var sites []site
	for _, at := range read.returns {
		sites = append(sites, site{read.offset + uint64(at), bpfOpOP_GO_RETURN})
	}
	if closer := funcs[goClose]; closer != nil {
		sites = append(sites, site{closer.body(), bpfOpOP_GO_CLOSE})
	}
	return append(sites, site{read.body(), bpfOpOP_GO_READ}, site{write.body(), bpfOpOP_GO_WRITE | bpfOpOP_WRITES}), nil
}

// goHeader is runtime.pcHeader, from Go 1.18 on. Arguments have been in
// registers on both architectures since the same release.
type goHeader struct {
	Magic            uint32
	Pad              uint16
	Quantum, PtrSize uint8
	Funcs, Files     uint64
	Text             uint64 // 0 from Go 1.26 on
	Names, Units     uint64 // these are offsets from the header
	Paths, PCs, Rows uint64
}

func (h *goHeader) valid() bool {
	known := h.Magic&^1 == 0xfffffff0 && h.Pad == 0 && h.PtrSize == 8 && (h.Quantum == 1 || h.Quantum == 4)
	ordered := h.Names < h.Units && h.Units <= h.Paths && h.Paths <= h.PCs && h.PCs < h.Rows
	return known && ordered && h.Funcs < 1<<24 && h.Rows < maxTable
}

type goTable struct {
	*elfFile
	goHeader
	start uint64 // of the header, in the file
}

func findGoTable(f *elfFile) (*goTable, error) {
	// An external linker can merge the table into other data.
	s := f.section(".gopclntab", ".data.rel.ro.gopclntab", ".data.rel.ro")
	if s == nil {
		return nil, errors.New("it has no Go function table")
	}
	t := &goTable{elfFile: f, start: s.Off}
	found, tries := false, 0
	err := f.rows(s.Off, s.Size, 8, func(row []byte) bool {
		if le.Uint32(row)&^1 == 0xfffffff0 && row[7] == 8 {
			tries++
			found = f.decode(t.start, &t.goHeader) == nil && t.valid()
		}
		if !found {
			t.start += 8
		}
		return !found && tries < maxMatches
	})
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, errors.New("it has no function table of Go 1.18 or later")
	}

	// Functions count from runtime.text, which need not be the start of .text.
	const textInHeader, textInModule = 24, 176
	addr := s.Addr + t.start - s.Off
	textAt := addr + textInHeader
	if module := f.section(".go.module"); module != nil {
		if header, err := f.pointer(module.Addr); err != nil || header != addr {
			return nil, errors.Join(errors.New("its module data does not name its function table"), err)
		}
		textAt = module.Addr + textInModule
	}
	t.Text, err = f.pointer(textAt)
	return t, err
}

// lookup decodes and verifies those of the named functions that exist.
func (t *goTable) lookup(names ...string) (map[string]*goFunc, error) {
	wanted, err := t.findNames(t.start+t.Names, t.Units-t.Names, goPrefix, names)
	if len(wanted) == 0 {
		return nil, err
	}
	funcs := map[string]*goFunc{}
	rows := t.start + t.Rows
	// The rows point at records that follow them in the same order, so one
	// buffered pass reads those too.
	records, at := bufio.NewReaderSize(t.span(rows, maxTable), 64<<10), 0
	var failed error
	err = t.rows(rows, 8*t.Funcs, 8, func(row []byte) bool {
		next := int(le.Uint32(row[4:]))
		_, failed = records.Discard(next - at)
		if failed != nil {
			return false
		}
		at = next
		var record []byte // the start of a runtime._func
		record, failed = records.Peek(20)
		if failed != nil {
			return false
		}
		name, ok := wanted[le.Uint32(record[4:])]
		if !ok {
			return true
		}
		if funcs[name] != nil {
			failed = errors.New(name + " is defined twice")
			return false
		}
		funcs[name], failed = t.function(le.Uint32(record), le.Uint32(record[16:]))
		if failed != nil {
			failed = fmt.Errorf("%s: %w", name, failed)
		}
		return failed == nil
	})
	return funcs, errors.Join(err, failed)
}

// A goFunc is a function whose code agrees with the runtime's table of its
// stack frame. At any other address it would not.
type goFunc struct {
	*function
	frames []frame
}

// A frame says how far the stack pointer is below its value at the call, for
// the instructions up to end.
type frame struct{ end, size int }

func (t *goTable) function(entry, pcsp uint32) (*goFunc, error) {
	frames, err := t.frames(pcsp)
	if err != nil {
		return nil, err
	}
	if len(frames) < 3 || frames[0].size != 0 {
		return nil, errors.New("it has no stack frame")
	}
	last := len(frames) - 1
	code, err := t.elfFile.function(t.Text+uint64(entry), uint64(frames[last].end))
	if err != nil {
		return nil, err
	}
	fn := &goFunc{code, frames}
	for _, f := range frames[:last] {
		if fn.index(f.end) < 0 {
			return nil, errors.New("its frame changes inside an instruction")
		}
	}
	if slices.ContainsFunc(fn.returns, func(at int) bool { return fn.frameAt(at) != 0 }) {
		return nil, errors.New("it returns with its frame in place")
	}
	// Having grown the stack, a function starts again.
	if !slices.ContainsFunc(fn.instructions, func(in instruction) bool { return in.flow == jumps && in.target == 0 }) {
		return nil, errors.New("it has no stack check")
	}
	return fn, nil
}

// frames reads a table of the runtime: pairs of varints, a signed change of the
// value and a length of code, up to a change of zero.
func (t *goTable) frames(offset uint32) ([]frame, error) {
	r := bufio.NewReader(t.span(t.start+t.PCs+uint64(offset), 4096))
	var frames []frame
	for f := (frame{size: -1}); ; frames = append(frames, f) {
		change, err := binary.ReadVarint(r)
		if err != nil || change == 0 {
			return frames, err
		}
		length, err := binary.ReadUvarint(r)
		if err != nil {
			return nil, err
		}
		f = frame{f.end + int(min(length, maxFunction))*int(t.Quantum), f.size + int(change)}
	}
}

func (fn *goFunc) frameAt(at int) int {
	return fn.frames[slices.IndexFunc(fn.frames, func(f frame) bool { return at < f.end })].size
}

// body returns the file offset of the instruction that opens the frame. The
// arguments are still in their registers there, and unlike the first
// instruction it does not run again when the stack has to grow.
func (fn *goFunc) body() uint64 {
	return fn.offset + uint64(fn.instructions[fn.index(fn.frames[0].end)-1].at)
}

// keepsArgument reports whether the nth argument is saved to its slot above the
// frame, and nothing else ever is. A call that began before the probes came can
// then be understood at its return.
func (fn *goFunc) keepsArgument(n int) bool {
	saved := false
	for _, in := range fn.instructions {
		size := fn.frameAt(in.at)
		for _, s := range in.stores {
			if size > 0 && s.slot == size+8*n {
				if s.arg != n {
					return false
				}
				saved = true
			}
		}
	}
	return saved
}
