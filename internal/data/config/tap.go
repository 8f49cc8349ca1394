package config

// Tap configures the reading of plaintext by uprobes.
type Tap struct {
	Enabled *bool `toml:"enabled"`
}

// On reports whether the tap may be used, which is the default.
func (t Tap) On() bool { return t.Enabled == nil || *t.Enabled }
