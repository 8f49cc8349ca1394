package main

import "runtime/debug"

// ballast is never touched, and so takes no memory.
var ballast []byte

// collectOften keeps a long report's memory near the size of its rows, which hold no
// pointers and are quick to collect. Go would let the heap grow to twice that. The
// ballast spares a short report from being collected at every step.
func collectOften() {
	ballast = make([]byte, 24<<20)
	debug.SetGCPercent(20)
}
