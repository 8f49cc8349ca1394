//go:build linux && (amd64 || arm64)

package tap

import (
	"debug/elf"
	"fmt"
	"slices"
)

// A site is an instruction to probe.
type site struct {
	offset uint64 // in the file
	op     bpfOp
}

// sslForms are the calls that move plaintext.
var sslForms = []struct {
	name  string
	flags bpfOp
}{
	{"SSL_read", 0},
	{"SSL_read_ex", bpfOpOP_COUNT_IN_4TH},
	{"SSL_write", bpfOpOP_WRITES},
	{"SSL_write_ex", bpfOpOP_WRITES | bpfOpOP_COUNT_IN_4TH},
	{"SSL_write_ex2", bpfOpOP_WRITES | bpfOpOP_COUNT_IN_5TH},
}

// sslEnds are the calls after which an SSL's address means another connection.
var sslEnds = []string{"SSL_free", "SSL_clear"}

// since3 came with OpenSSL 3.0, as did a client random inside the SSL itself.
const since3 = "SSL_CTX_new_ex"

// sslSites returns where to probe a file that holds OpenSSL, with the returns
// first: a call whose start was seen is then never missed at its end.
func sslSites(f *elfFile) ([]site, error) {
	symbols, err := sslSymbols(f)
	if err != nil {
		return nil, err
	}
	has := func(name string) bool { _, ok := symbols[name]; return ok }
	var layout bpfOp
	if !has(since3) {
		layout = bpfOpOP_RANDOM_APART
	}
	var starts, ends []site
	for _, form := range sslForms {
		if !has(form.name) {
			continue
		}
		fn, err := f.function(symbols[form.name].Value, symbols[form.name].Size)
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s: %w", form.name, err)
		case form.name == "SSL_write_ex" && len(fn.returns) == 0 && has("SSL_write_ex2"):
			continue // since OpenSSL 3.3 it only jumps there
		case fn.leaves || len(fn.returns) == 0:
			return nil, fmt.Errorf("%s does not end in itself", form.name)
		}
		starts = append(starts, site{fn.entry(), bpfOpOP_SSL_CALL | form.flags | layout})
		for _, at := range fn.returns {
			ends = append(ends, site{fn.offset + uint64(at), bpfOpOP_SSL_RETURN})
		}
	}
	for _, name := range sslEnds {
		if !has(name) {
			continue
		}
		offset, err := f.offset(symbols[name].Value, 1, elf.PF_X)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		ends = append(ends, site{offset, bpfOpOP_SSL_FREE})
	}
	return append(ends, starts...), nil
}

func sslSymbols(f *elfFile) (map[string]elf.Sym64, error) {
	names := append(slices.Clone(sslEnds), since3)
	for _, form := range sslForms {
		names = append(names, form.name)
	}
	for _, table := range []elf.SectionType{elf.SHT_DYNSYM, elf.SHT_SYMTAB} {
		symbols, err := f.functions(table, "SSL_", names)
		if err != nil {
			return nil, err
		}
		has := func(name string) bool { return symbols[name].Value != 0 }
		if has("SSL_free") && (has("SSL_read") || has("SSL_read_ex")) && (has("SSL_write") || has("SSL_write_ex")) {
			return symbols, nil
		}
	}
	return nil, ErrNoSymbols
}
