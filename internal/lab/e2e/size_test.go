//go:build linux && !soak

package e2e

// sized returns the first figure, or under the build tag soak the second.
func sized[T any](quick, _ T) T { return quick }
