package control

// Tally is for a `hmeter run` that has attached itself, once its command has exited.
const Tally Route[None, RunTally] = "tally"

// A RunTally is what the daemon knows of a run beyond the cost of its calls.
type RunTally struct {
	Gaps       int64 `json:"gaps"`        // connections that were not metered
	Unknown    int64 `json:"unknown"`     // calls without a cost
	Blocked    int64 `json:"blocked"`     // calls and connections that a cap or a budget stopped
	CapReached bool  `json:"cap_reached"` // its own cap
}
