//go:build linux && soak

package e2e

func sized[T any](_, long T) T { return long }
