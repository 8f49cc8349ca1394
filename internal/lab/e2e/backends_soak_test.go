//go:build linux && soak

package e2e

func init() { upDownRounds = 50 }
