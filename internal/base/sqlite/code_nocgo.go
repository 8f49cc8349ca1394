//go:build !cgo

package sqlite

// Code returns 0: without cgo the driver has no error type, and opens nothing.
func Code(error) int { return 0 }
