//go:build linux && (amd64 || arm64)

package tap

import (
	"bytes"
	"debug/elf"
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// checkGoSites holds the sites against the symbol table, which the tap does not use.
func checkGoSites(t *testing.T, exe []byte, machine elf.Machine) {
	images, err := inspect(bytes.NewReader(exe), machine)
	if err != nil || len(images) != 1 || images[0].library != GoTLS {
		t.Fatalf("got %v, %v", images, err)
	}
	f := must(elf.NewFile(bytes.NewReader(exe)))
	text, symbols := f.Section(".text"), must(f.Symbols())
	ret := map[elf.Machine]string{elf.EM_X86_64: "\xc3", elf.EM_AARCH64: "\xc0\x03\x5f\xd6"}[machine]
	inside := map[bpfOp]string{bpfOpOP_GO_READ: goRead, bpfOpOP_GO_RETURN: goRead, bpfOpOP_GO_WRITE: goWrite, bpfOpOP_GO_CLOSE: goClose}
	seen := map[bpfOp]bool{}
	for _, s := range images[0].sites {
		op, addr := s.op&bpfOpOP_MASK, s.offset-text.Offset+text.Addr
		seen[op] = true
		fn := symbols[slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == inside[op] })]
		if addr <= fn.Value || addr >= fn.Value+fn.Size {
			t.Errorf("%#x is not in the body of %s", addr, fn.Name)
		}
		if bytes.HasPrefix(exe[s.offset:], []byte(ret)) != (op == bpfOpOP_GO_RETURN) {
			t.Errorf("op %d is at % x", op, exe[s.offset:s.offset+4])
		}
	}
	if len(seen) != len(inside) {
		t.Errorf("only the ops %v", seen)
	}
}

func TestGoSites(t *testing.T) {
	exe := must(os.ReadFile(goClient(t, nil, "-ldflags=-w")))
	checkGoSites(t, exe, thisMachine())

	// Were the start of the code misread, probes would land in other instructions.
	base := exe[must(readELF(bytes.NewReader(exe))).section(".go.module").Off+176:]
	right := le.Uint64(base)
	for shift := -1024; shift <= 1024; shift += 16 {
		le.PutUint64(base, right+uint64(shift))
		if images, err := inspect(bytes.NewReader(exe), thisMachine()); shift != 0 && (images != nil || !errors.Is(err, ErrUnverified)) {
			t.Fatalf("with the code %d bytes off: %v, %v", shift, images, err)
		}
	}
	le.PutUint64(base, right)
	damage(t, exe)
}

func libssl(t testing.TB) []byte {
	found := slices.Concat(must(filepath.Glob("/usr/lib*/libssl.so.*")), must(filepath.Glob("/usr/lib/*/libssl.so.*")))
	if len(found) == 0 {
		t.Fatal("this test needs libssl")
	}
	return must(os.ReadFile(found[0]))
}

func TestDamagedLibrary(t *testing.T) { damage(t, libssl(t)) }

// damage checks that no change to a file's headers makes inspect panic, or
// allocate by a size that the file states.
func damage(t *testing.T, file []byte) {
	f := must(readELF(bytes.NewReader(file)))
	starts := []uint64{0, 64, uint64(len(file) - 64*len(f.sections))}
	sizes := []uint64{64, 56 * uint64(len(f.segments)), 64 * uint64(len(f.sections))}
	if s := f.section(".gopclntab"); s != nil {
		starts, sizes = append(starts, s.Off), append(sizes, 72)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		i := random.IntN(len(starts))
		word := file[starts[i]+random.Uint64N(sizes[i]/8)*8:]
		old := le.Uint64(word)
		le.PutUint64(word, []uint64{0, 1<<63 - 1, 1<<64 - 1, 1 << 30, old + 1, random.Uint64()}[random.IntN(6)])
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		search(file)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > 8<<20 {
			t.Fatalf("%d bytes allocated", used)
		}
		le.PutUint64(word, old)
	}
}

// search is inspect without its recovery from panics.
func search(file []byte) {
	if f, err := readELF(bytes.NewReader(file)); err == nil {
		_, _ = sslSites(f)
		_, _ = goSites(f)
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(must(os.ReadFile("bpf_x86_bpfel.o")))
	f.Add(must(os.ReadFile("/bin/true"))) // a seed as large as libssl leaves time for few runs
	f.Fuzz(func(_ *testing.T, file []byte) { search(file) })
}

func TestOnlyRegularFilesAreOpened(t *testing.T) {
	fifo := t.TempDir() + "/fifo"
	if err := unix.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := openMapped(fifo); err == nil {
		t.Error("a FIFO was opened")
	}
}

func decoded(machine elf.Machine, code string) (*function, error) {
	size := uint64(len(code))
	f := &elfFile{
		ReaderAt: bytes.NewReader([]byte(code)), machine: machine,
		segments: []elf.Prog64{{Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_X), Vaddr: 4096, Filesz: size}},
	}
	return f.function(4096, size)
}

func TestEntry(t *testing.T) {
	const endbr = "\xf3\x0f\x1e\xfa"
	for code, want := range map[string]uint64{
		"\x55\x5d\xc3":                     0, // PUSH
		endbr + "\x41\x57\x41\x5f\xc3":     4,
		endbr + "\x48\x89\xf7\xc3":         0, // a MOV, which would be stepped too
		endbr + "\x55\x5d\x74\xfc\xc3":     0, // a loop that runs the PUSH again
		endbr + "\x0f\x1f\x44\x00\x00\xc3": 0, // a NOP, which the kernel may turn into a system call
	} {
		if got := must(decoded(elf.EM_X86_64, code)).entry(); got != want {
			t.Errorf("% x: got %d, want %d", code, got, want)
		}
	}
}

func TestFunction(t *testing.T) {
	for name, test := range map[string]struct {
		machine elf.Machine
		code    string
		returns []int // nil if it is refused
		leaves  bool
	}{
		"RET's byte in a constant": {elf.EM_X86_64, "\xf3\x0f\x1e\xfa\xb8\xc3\xc3\xc3\xc3\xc3", []int{9}, false},
		"two returns":              {elf.EM_X86_64, "\x74\x01\xc3\xf3\xc3", []int{2, 3}, false},
		"tail call":                {elf.EM_X86_64, "\x74\x01\xc3\xe9\x00\x01\x00\x00", []int{2}, true},
		"computed jump":            {elf.EM_X86_64, "\xc3\xff\xe0", []int{0}, true},
		"jump into an instruction": {elf.EM_X86_64, "\x74\x01\xb8\xc3\x00\x00\x00\xc3", nil, false},
		"cut instruction":          {elf.EM_X86_64, "\xc3\xb8\x00", nil, false},
		"arm64 CBZ, RET, RETAA":    {elf.EM_AARCH64, "\x40\x00\x00\xb4\xc0\x03\x5f\xd6\xff\x0b\x5f\xd6", []int{4, 8}, false},
		"arm64 jump back":          {elf.EM_AARCH64, "\xc0\x03\x5f\xd6\xff\xff\xff\x17", []int{0}, false},
		"arm64 tail call":          {elf.EM_AARCH64, "\xc0\x03\x5f\xd6\xfe\xff\xff\x17", []int{0}, true},
		"arm64 BR":                 {elf.EM_AARCH64, "\xc0\x03\x5f\xd6\x00\x02\x1f\xd6", []int{0}, true},
	} {
		fn, err := decoded(test.machine, test.code)
		if (err != nil) != (test.returns == nil) || err == nil && (!slices.Equal(fn.returns, test.returns) || fn.leaves != test.leaves) {
			t.Errorf("%s: got %+v, %v", name, fn, err)
		}
	}
}

func TestNamesAcrossWindows(t *testing.T) {
	for at := 64<<10 - 20; at < 64<<10+80; at++ {
		table := slices.Concat(make([]byte, at), []byte("my_SSL_read\x00SSL_read_early\x00"))
		f := &elfFile{ReaderAt: bytes.NewReader(table)}
		found, err := f.findNames(0, uint64(len(table)), "SSL_", []string{"SSL_read"})
		if err != nil || len(found) != 1 || found[uint32(at+3)] != "SSL_read" {
			t.Fatalf("at %d: %v, %v", at, found, err)
		}
	}
}

func TestMarks(t *testing.T) {
	hello := "\x01\x00\x00\x22\x03\x03" + "01234567abcdefgh0123456789012345"
	for size := 1; size <= len(hello); size++ {
		var records []byte
		for piece := range slices.Chunk([]byte(hello), size) {
			records = append(append(records, 0x16, 3, 1, 0, byte(len(piece))), piece...)
		}
		if got := randomMark(records); got != le.Uint64([]byte("abcdefgh")) {
			t.Errorf("in records of %d: %#x", size, got)
		}
		if got := randomMark(records[:20]); got != 0 {
			t.Errorf("cut short: %#x", got)
		}
	}
	src := netip.MustParseAddrPort("192.0.2.2:4660")
	for _, dst := range []string{"1.2.3.4:443", "[2001:db8::102:304]:443"} {
		if got := portsMark(src, netip.MustParseAddrPort(dst)); got != 0x1234_01bb_04030201 {
			t.Errorf("%s: %#x", dst, got)
		}
	}
}

func TestHostOf(t *testing.T) {
	for write, want := range map[string]string{
		"POST / HTTP/1.1\r\nA: b\r\nHOST:  API.Example.com:8443 \r\n\r\n": "api.example.com:8443",
		"POST / HTTP/1.1\r\nX-Host: a\r\n\r\nHost: in.the.body\r\n":       "",
		"POST / HTTP/1.1\r\nHost: api.example.com":                        "", // it may go on
	} {
		if got := hostOf([]byte(write)); got != want {
			t.Errorf("%q: got %q", write, got)
		}
	}
}
