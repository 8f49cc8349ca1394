package doctor

import "strings"

// checkMac is checkSystem for macOS, given its version and the text of /etc/pf.conf.
func checkMac(version, pfConf string) []Check {
	anchors := Check{"pf", OK, "/etc/pf.conf runs the anchors under com.apple", ""}
	if !strings.Contains(pfConf, `rdr-anchor "com.apple/*"`) || !strings.Contains(pfConf, "\nanchor \"com.apple/*\"") {
		anchors = Check{"pf", Note, "/etc/pf.conf does not run the anchors under com.apple, so there is no pf backend", "sudo hmeter up --backend tun"}
	}
	return []Check{{"kernel", OK, "macOS " + version + ", which has no tap", ""}, anchors}
}

// macConflicts reads the output of `pfctl -s Interfaces -v`.
func macConflicts(interfaces string) []Check {
	if strings.Contains(interfaces, "lo0 (skip)") {
		return []Check{{"conflict", Note, "pf skips lo0, as Docker Desktop and some VPNs set it to, so there is no pf backend", "sudo pfctl -O -f /etc/pf.conf"}}
	}
	return nil
}
