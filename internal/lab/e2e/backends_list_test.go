//go:build linux

package e2e

// backends are those that the conformance suite runs on.
var backends = []string{"ebpf", "iptables", "tun"}
