package dnslearn

import (
	"golang.org/x/net/bpf"

	"github.com/hmeter/hmeter/internal/capture/packet"
)

// snapLength is the most that is read of a packet.
const snapLength = 16 << 10

// maxPorts is the most ports that a filter lists. Beyond it, every SYN passes.
const maxPorts = 64

// filter returns a classic BPF program that passes whatever comes from port 53,
// and bare SYNs to these ports. The IP header starts at offset ip.
func filter(ip uint32, ports []uint16) []bpf.Instruction {
	pass, drop := bpf.RetConstant{Val: snapLength}, bpf.RetConstant{}
	const protocol = 0 // a place in scratch
	program := []bpf.Instruction{
		// Put the protocol in scratch, and the IP header's length in X.
		bpf.LoadAbsolute{Off: ip, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 6, SkipFalse: 3},
		bpf.LoadAbsolute{Off: ip + 6, Size: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: 40},
		bpf.Jump{Skip: 6},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 4, SkipFalse: 2},
		bpf.LoadAbsolute{Off: ip + 6, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x3fff, SkipFalse: 1}, // a fragment
		drop,
		bpf.LoadAbsolute{Off: ip + 9, Size: 1},
		bpf.LoadMemShift{Off: ip},
		bpf.StoreScratch{Src: bpf.RegA, N: protocol},

		bpf.JumpIf{Cond: bpf.JumpEqual, Val: packet.TCP, SkipTrue: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: packet.UDP, SkipTrue: 1},
		drop,
		bpf.LoadIndirect{Off: ip, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: dnsPort, SkipFalse: 1},
		pass,

		bpf.LoadScratch{Dst: bpf.RegA, N: protocol},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: packet.TCP, SkipFalse: 3},
		bpf.LoadIndirect{Off: ip + 13, Size: 1},
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: packet.SYN | packet.ACK},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: packet.SYN, SkipTrue: 1},
		drop,
		bpf.LoadIndirect{Off: ip + 2, Size: 2},
	}
	if len(ports) > maxPorts {
		return append(program, pass)
	}
	for i, port := range ports {
		program = append(program, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(port), SkipTrue: uint8(len(ports) - i)})
	}
	return append(program, drop, pass)
}
