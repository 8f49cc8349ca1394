package tap

import "github.com/hmeter/hmeter/internal/wire"

// A Side is one end of a connection.
type Side = wire.Side

// The two ends.
const (
	Client = wire.Client
	Server = wire.Server
)
