//go:build linux && (amd64 || arm64)

package tap

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/arch/x86/x86asm"
)

// A function is machine code that was decoded from its first byte to its last.
type function struct {
	offset       uint64 // in the file
	instructions []instruction
	returns      []int // where its RETs are
	leaves       bool  // it also jumps out, or to an address that is computed
}

// An instruction holds what the tap needs to know of one. Offsets count from the
// start of the function.
type instruction struct {
	at, size int
	flow     flow
	target   int // of a jump
	stores   []store
	marker   bool // it only marks a place that may be called
	emulated bool // the kernel carries it out for a probe, with no single step
}

type flow uint8

const (
	onward flow = iota
	returns
	jumps
	jumpsAnywhere
)

// A store writes a word at a distance from the stack pointer.
type store struct {
	slot int
	arg  int // which of Go's argument registers it comes from, counted from 1; or 0
}

// function decodes the code at addr. A probe in the middle of an instruction
// would corrupt the process, so every jump must land on a decoded instruction.
func (f *elfFile) function(addr, size uint64) (*function, error) {
	if size == 0 || size > maxFunction {
		return nil, fmt.Errorf("its size is %d bytes", size)
	}
	offset, err := f.offset(addr, size, elf.PF_X)
	if err != nil {
		return nil, err
	}
	code := make([]byte, size)
	if err := f.decode(offset, code); err != nil {
		return nil, err
	}
	decode := decodeAMD64
	if f.machine == elf.EM_AARCH64 {
		decode = decodeARM64
	}
	fn := &function{offset: offset}
	for at := 0; at < len(code); {
		in, err := decode(code[at:])
		if err != nil {
			return nil, fmt.Errorf("at +%d: %w", at, err)
		}
		in.at, in.target = at, at+in.target
		fn.instructions = append(fn.instructions, in)
		at += in.size
	}
	for _, in := range fn.instructions {
		switch {
		case in.flow == returns:
			fn.returns = append(fn.returns, in.at)
		case in.flow == jumpsAnywhere, in.flow == jumps && (in.target < 0 || in.target >= len(code)):
			fn.leaves = true
		case in.flow == jumps && fn.index(in.target) < 0:
			return nil, fmt.Errorf("the jump at +%d lands inside an instruction", in.at)
		}
	}
	if len(fn.returns) > 32 {
		return nil, fmt.Errorf("it returns in %d places", len(fn.returns))
	}
	return fn, nil
}

// entry returns the file offset at which to probe the start of a call. A single
// step is most of what a probe costs, so it skips a marker to save one.
func (fn *function) entry() uint64 {
	code := fn.instructions
	if len(code) < 2 || !code[0].marker || !code[1].emulated ||
		slices.ContainsFunc(code, func(in instruction) bool { return in.flow == jumps && in.target == code[1].at }) {
		return fn.offset
	}
	return fn.offset + uint64(code[1].at)
}

// index returns which instruction starts at an offset, or -1.
func (fn *function) index(at int) int {
	i, found := slices.BinarySearchFunc(fn.instructions, at, func(in instruction, at int) int { return in.at - at })
	if !found {
		return -1
	}
	return i
}

var errInstruction = errors.New("unknown instruction")

func decodeAMD64(code []byte) (instruction, error) {
	if bytes.HasPrefix(code, []byte{0xf3, 0x0f, 0x1e, 0xfa}) { // ENDBR64, which x86asm lacks
		return instruction{size: 4, marker: true}, nil
	}
	inst, err := x86asm.Decode(code, 64)
	if err != nil || inst.Op == 0 {
		return instruction{}, errInstruction
	}
	in := instruction{size: inst.Len}
	switch to := inst.Args[0].(type) {
	case x86asm.Reg:
		in.emulated = inst.Op == x86asm.PUSH
	case x86asm.Rel:
		if inst.Op != x86asm.CALL {
			in.flow, in.target = jumps, inst.Len+int(to)
		}
		return in, nil
	case x86asm.Mem:
		if to.Base == x86asm.RSP && to.Index == 0 && inst.Op != x86asm.CMP && inst.Op != x86asm.TEST {
			s := store{slot: int(to.Disp)}
			if inst.Op == x86asm.MOV {
				s.arg = 1 + slices.Index([]x86asm.Arg{x86asm.RAX, x86asm.RBX}, inst.Args[1])
			}
			in.stores = []store{s}
		}
	}
	switch inst.Op {
	case x86asm.RET:
		in.flow = returns
	case x86asm.JMP:
		in.flow = jumpsAnywhere
	}
	return in, nil
}

// decodeARM64 follows the encodings of the Arm Architecture Reference Manual.
// All instructions are one word, so the others need not be understood.
func decodeARM64(code []byte) (instruction, error) {
	if len(code) < 4 {
		return instruction{}, errInstruction
	}
	w := le.Uint32(code)
	signed := func(low, bits int) int { return int(int32(w<<(32-low-bits)) >> (32 - bits)) }
	arg := func(low int) int { return 1 + slices.Index([]uint32{0, 1}, w>>low&31) }
	in := instruction{size: 4}
	switch {
	case w&0xfffffc1f == 0xd65f0000, w&0xfffffbff == 0xd65f0bff: // RET, RETAA, RETAB
		in.flow = returns
	case w&0xfeff0000 == 0xd61f0000: // BR, also with authentication
		in.flow = jumpsAnywhere
	case w&0xfc000000 == 0x14000000: // B
		in.flow, in.target = jumps, 4*signed(0, 26)
	case w&0xff000000 == 0x54000000, w&0x7e000000 == 0x34000000: // B.cond, CBZ, CBNZ
		in.flow, in.target = jumps, 4*signed(5, 19)
	case w&0x7e000000 == 0x36000000: // TBZ, TBNZ
		in.flow, in.target = jumps, 4*signed(5, 14)
	case w&0xffc003e0 == 0xf90003e0: // STR Xt, [SP, #n]
		in.stores = []store{{8 * int(w>>10&0xfff), arg(0)}}
	case w&0xffc003e0 == 0xa90003e0: // STP Xt, Xu, [SP, #n]
		in.stores = []store{{8 * signed(15, 7), arg(0)}, {8*signed(15, 7) + 8, arg(10)}}
	}
	return in, nil
}
