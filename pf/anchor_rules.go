package pf

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/hmeter/hmeter/internal/capture/divert"
)

// On macOS the daemon connects from these ports, which the rules leave alone.
// They lie just below the ephemeral range. A user or group would not do, since
// the daemon's self-test and root's programs must be diverted.
const firstOwnPort, lastOwnPort = 45056, 49151

// anchorRules returns the whole text of an anchor. route-to sends a connection
// to lo0, where rdr, which sees only inbound packets, can take it.
func anchorRules(targets []netip.AddrPort, port4, port6 uint16, allHTTPS bool) string {
	type family struct {
		name, loopback, local string
		port                  uint16
	}
	v4, v6 := family{"inet", "127.0.0.1", "127.0.0.0/8", port4}, family{"inet6", "::1", "::1", port6}
	families := []family{v4}
	if port6 != 0 {
		families = append(families, v6)
	}
	notOwn := fmt.Sprintf("port %d <> %d", firstOwnPort, lastOwnPort)

	// pfctl wants tables first, then translation, then filtering.
	var tables, translation, filtering strings.Builder
	rdr := func(f family, from, to string, port uint16) {
		fmt.Fprintf(&translation, "rdr pass on lo0 %s proto tcp from %s %s to %s port %d -> %s port %d\n",
			f.name, from, notOwn, to, port, f.loopback, f.port)
	}
	for _, port := range divert.Ports(targets) {
		var remote []string
		for _, dst := range targets {
			switch addr := dst.Addr(); {
			case dst.Port() != port:
			case !addr.IsLoopback():
				remote = append(remote, addr.String())
			case addr.Is4():
				rdr(v4, "any", addr.String(), port)
			default:
				rdr(v6, "any", addr.String(), port)
			}
		}
		everywhere := allHTTPS && port == 443
		if len(remote) == 0 {
			continue
		}
		if !everywhere {
			fmt.Fprintf(&tables, "table <hm%d> { %s }\n", port, strings.Join(remote, " "))
		}
		for _, f := range families {
			to := fmt.Sprintf("<hm%d>", port)
			if everywhere {
				to = "! " + f.local
			}
			rdr(f, "! "+f.loopback, to, port)
			// Forwarded packets have no user.
			fmt.Fprintf(&filtering, "pass out quick route-to lo0 %s proto tcp from any %s to %s port %d user != unknown keep state\n",
				f.name, notOwn, to, port)
		}
	}
	return tables.String() + translation.String() + filtering.String()
}
