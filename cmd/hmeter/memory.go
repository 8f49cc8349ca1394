package main

import (
	"runtime"
	"runtime/debug"
)

// collectOften keeps a long report's memory near the size of its rows, which hold no
// pointers and are quick to collect. Go would let the heap grow to twice that.
func collectOften() (stop func()) {
	// This spares a short report from being collected at every step. It is never
	// touched, and so takes no memory.
	ballast := make([]byte, 24<<20)
	before := debug.SetGCPercent(20)
	return func() {
		debug.SetGCPercent(before)
		runtime.KeepAlive(ballast)
	}
}
