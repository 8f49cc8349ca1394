package divert

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
)

// maxLinger bounds the wait for clients to read what was sent to them.
const maxLinger = 5 * time.Second

type ends struct{ local, remote netip.AddrPort }

// flows remembers the connections that were handed out. Their packets need the
// rules even after the daemon has closed its end.
type flows struct {
	mu      sync.Mutex
	servers map[ends]ends // the daemon's socket, by the client's
	limit   int           // the size at which finished ones are forgotten
}

func (f *flows) add(c *capture.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.servers) >= f.limit {
		f.prune()
		f.limit = 2*len(f.servers) + 1024
	}
	f.servers[ends{c.Src, c.Dst}] = ends{capture.AddrPort(c.LocalAddr()), capture.AddrPort(c.RemoteAddr())}
}

// prune forgets the flows whose client has seen the end, and returns the
// machine's established sockets.
func (f *flows) prune() map[ends]attribution.Socket {
	if len(f.servers) == 0 {
		f.servers = map[ends]ends{}
		return nil
	}
	list, _ := attribution.Sockets(0) // without the list there is nothing to wait for
	open := make(map[ends]attribution.Socket, len(list))
	for _, s := range list {
		open[ends{s.Local, s.Remote}] = s
	}
	maps.DeleteFunc(f.servers, func(client, _ ends) bool { _, ok := open[client]; return !ok })
	return open
}

// finish lets the last bytes of closed connections arrive. Then it resets the
// clients that remain, which would otherwise wait for ever.
func (f *flows) finish() {
	f.mu.Lock()
	defer f.mu.Unlock()
	open := f.prune()
	for deadline := time.Now().Add(maxLinger); f.closing(open) && time.Now().Before(deadline); open = f.prune() {
		time.Sleep(10 * time.Millisecond)
	}
	for client := range f.servers {
		_ = open[client].Destroy() // where the kernel cannot, the client finds out when it writes
	}
}

func (f *flows) closing(open map[ends]attribution.Socket) bool {
	for _, server := range f.servers {
		if _, ok := open[server]; !ok {
			return true
		}
	}
	return false
}
