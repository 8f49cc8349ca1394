//go:build !soak

package labtest

// Soak is true under the build tag soak, where tests run at their full size.
const Soak = false
