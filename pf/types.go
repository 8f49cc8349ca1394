package pf

import "github.com/hmeter/hmeter/internal/capture"

// The types that the backends ebpf, pf and tun share.
type (
	Options   = capture.Options   // configures Start
	Backend   = capture.Backend   // a listener for diverted connections
	Conn      = capture.Conn      // what a Backend accepts
	Client    = capture.Client    // the process that opened a Conn
	Name      = capture.Name      // a host name whose addresses are diverted
	Miss      = capture.Miss      // a connection that should have been diverted, and was not
	Activator = capture.Activator // what the Backend also is: it ends Options.Staged
	Cause     = capture.Cause     // the reason for a Miss
)

// The causes of a Miss.
const (
	BeatLearning = capture.BeatLearning // it connected before the DNS answer was read
	EgressFilter = capture.EgressFilter // its cgroup filters traffic
	MarkedSocket = capture.MarkedSocket // it carries a firewall mark
	DeviceBound  = capture.DeviceBound  // it is bound to a device
	LeaseLapsed  = capture.LeaseLapsed  // this program was frozen or overloaded
	LocalServer  = capture.LocalServer  // it stays on this machine
)
