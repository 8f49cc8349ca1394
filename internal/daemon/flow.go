package daemon

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/store"
	"github.com/hmeter/hmeter/tlsmitm"
)

// A flow is one diverted connection.
type flow struct {
	*capture.Conn
	backend *backend

	// These belong to the flow's goroutine.
	hello     *tlsmitm.Hello
	host      string       // the metered host that the client asked for, or ""
	who       *caller      // set with host
	early     *net.TCPConn // a connection to the server that nothing has been sent on
	gated     bool         // set with host: hmeter may have to answer its requests
	suspicion *obstacle    // why the tap may see nothing; set before it is put on
	answered  bool         // the client has been sent something

	active atomic.Int64         // when bytes last passed, as a duration since epoch
	hold   atomic.Pointer[hold] // not nil while a limit is enforced on a passive feed

	mu        sync.Mutex     // guards the rest
	upstreams []*net.TCPConn // several only behind a gate
	closed    bool
	between   func() bool     // whether no request is under way; nil if that cannot be known
	passive   *feed           // reads it, if it is relayed or tapped
	client    *tlsmitm.Stream // set with between
}

var epoch = time.Now()

func (f *flow) touch() { f.active.Store(int64(time.Since(epoch))) }

func (f *flow) lastActive() time.Time { return epoch.Add(time.Duration(f.active.Load())) }

// serve takes a connection from its first bytes to its end.
func (d *daemon) serve(f *flow) {
	if slices.Contains(selfTestTargets, f.Dst) {
		d.selfTests.offer(f)
		return
	}
	d.awaitHello(f)
	host, plain := d.meteredHost(f)
	if host == "" {
		d.splice(f)
		return
	}
	// The client is waiting for an answer, so even a short-lived one is there.
	process, _ := attribution.Lookup(f.PID)
	f.who = &caller{Client: f.Client, process: process, src: f.Src.String(), dst: f.Dst.String()}
	if d.opts.AttachedOnly && d.attachments.of(f.who) == nil {
		d.splice(f)
		return
	}
	f.host, f.gated = host, d.gated(f.who)
	if !plain {
		d.targets.use(host, f.Dst.Port())
		d.route(f)
	} else if f.gated {
		d.carry(f, tlsmitm.Plain(f.TCPConn, f.hello.Raw), nil, nil)
	} else if server := d.dial(f); server != nil {
		d.relay(f, tlsmitm.Plain(f.TCPConn, f.hello.Raw), tlsmitm.Plain(server, nil), nil)
	}
}

// meteredHost returns the host that the client asked for, if it is one to meter.
func (d *daemon) meteredHost(f *flow) (host string, plain bool) {
	if name := f.hello.Name; name != "" {
		if match, ok := d.hosts.Match(name, f.Dst.Port()); ok && !match.Plain {
			return name, false
		}
		return "", false
	}
	const handshakeRecord = 22
	if len(f.hello.Raw) == 0 || f.hello.Raw[0] == handshakeRecord || !d.hasPlainPort(f.Dst.Port()) {
		return "", false
	}
	// A local server goes by many names, and an address is not shared by name.
	host = f.hostHeader()
	if _, notAddr := netip.ParseAddr(host); notAddr == nil || f.Dst.Addr().IsLoopback() {
		if match, ok := d.hosts.Match(host, f.Dst.Port()); !ok || !match.Plain {
			host = d.targets.host(f.Dst)
		}
	}
	if match, ok := d.hosts.Match(host, f.Dst.Port()); ok && match.Plain {
		return host, true
	}
	return "", false
}

func (d *daemon) hasPlainPort(port uint16) bool {
	for _, own := range d.config.Hosts {
		if own.Plain && own.Port == int(port) {
			return true
		}
	}
	return false
}

// hostHeader reads on, briefly, to the Host line of a plain HTTP request.
func (f *flow) hostHeader() string {
	const limit = 16 << 10
	_ = f.SetReadDeadline(time.Now().Add(time.Second))
	defer f.SetReadDeadline(time.Time{}) //nolint:errcheck // it fails only once closed
	for buf := make([]byte, 4096); ; {
		head, _, whole := bytes.Cut(f.hello.Raw, []byte("\r\n\r\n"))
		if _, rest, ok := bytes.Cut(bytes.ToLower(head), []byte("\nhost:")); ok {
			if value, _, ended := bytes.Cut(rest, []byte("\n")); ended || whole {
				host := strings.TrimSpace(string(value))
				if name, _, err := net.SplitHostPort(host); err == nil {
					host = name
				}
				return strings.Trim(host, "[]")
			}
		}
		if whole || len(f.hello.Raw) > limit {
			return ""
		}
		n, err := f.Read(buf)
		if f.hello.Raw = append(f.hello.Raw, buf[:n]...); err != nil {
			return ""
		}
	}
}

// handshakeLimit ends a handshake that one side has stopped answering.
const handshakeLimit = time.Minute

// connect shakes hands with the server. If the server cannot be reached, it
// resets the client and returns errUnreachable. After any other error the flow
// can still be spliced.
func (d *daemon) connect(f *flow) (*tlsmitm.Stream, error) {
	conn := d.dial(f)
	if conn == nil {
		return nil, errUnreachable
	}
	ctx, cancel := context.WithTimeout(d.ctx, handshakeLimit/4)
	defer cancel()
	server, err := d.terminator.Connect(ctx, conn, f.hello)
	if err != nil {
		conn.Close()
	}
	return server, err
}

// answer shakes hands with the client, which cannot be spliced after that.
func (d *daemon) answer(f *flow, protocol string) (*tlsmitm.Stream, error) {
	f.answered = true
	ctx, cancel := context.WithTimeout(d.ctx, handshakeLimit)
	defer cancel()
	return d.terminator.Answer(ctx, f.TCPConn, f.hello, protocol)
}

// relay forwards and meters the plaintext until the connection ends. challenged,
// which may be nil, is called if the provider's CDN answers with a bot challenge.
func (d *daemon) relay(f *flow, client, server *tlsmitm.Stream, challenged func()) {
	f.answered = true
	feed := d.newFeed(source{host: f.host, port: f.Dst.Port(), via: store.ViaTLS, who: f.who, challenged: challenged})
	f.closeWhen(client, feed.idle)
	f.readBy(feed)
	feed.close(tlsmitm.Relay(client, server, metered{f, feed}))
}

// splice forwards the connection's own bytes until it ends. It returns how many
// the client sent after its hello.
func (d *daemon) splice(f *flow) (sent int64) {
	server := d.dial(f)
	if server == nil {
		return 0
	}
	f.answered = true
	count := &spliced{flow: f}
	_ = tlsmitm.Relay(tlsmitm.Plain(f.TCPConn, f.hello.Raw), tlsmitm.Plain(server, nil), count) // both ends have seen it
	return count.sent - int64(len(f.hello.Raw))
}

type metered struct {
	flow *flow
	*feed
}

func (m metered) Data(fromClient bool, p []byte) {
	if h := m.flow.hold.Load(); h != nil {
		h.relayed(m.flow, m.feed, fromClient, p)
		return
	}
	m.flow.touch()
	m.feed.Data(fromClient, p)
}

type spliced struct {
	flow *flow
	sent int64
}

func (s *spliced) Data(fromClient bool, p []byte) {
	s.flow.touch()
	if fromClient {
		s.sent += int64(len(p))
	}
}

func (*spliced) End(bool) {}

// closeWhen tells the flow how to know that no request is under way on client.
func (f *flow) closeWhen(client *tlsmitm.Stream, between func() bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.client, f.between = client, between
}

func (f *flow) readBy(passive *feed) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.passive = passive
}

func (f *flow) passiveFeed() *feed {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.passive
}

// idle reports whether the connection can be closed without failing a call.
func (f *flow) idle() bool {
	f.mu.Lock()
	between, feed := f.between, f.passive
	f.mu.Unlock()
	silence := func() time.Duration { return time.Since(f.lastActive()) }
	if silence() > longestSilence && (feed == nil || !feed.inCall()) {
		return true
	}
	// A busy client is left to make its next call, since it may be sending that already.
	return between != nil && between() && f.delivered() && silence() > 50*time.Millisecond
}

// delivered reports whether all that the meter has seen has reached the client's socket.
func (f *flow) delivered() bool {
	f.mu.Lock()
	client := f.client
	f.mu.Unlock()
	if client != nil && client.Sending() {
		return false
	}
	queued := 0
	_ = withSocket(f.TCPConn, func(fd int) { queued = unsent(fd) }) // a closed one has nothing left
	return queued == 0
}

// hangUp ends the connection as a server ends an idle one.
func (f *flow) hangUp() {
	f.mu.Lock()
	client, feed := f.client, f.passive
	f.mu.Unlock()
	if feed != nil { // which may yet see a request that the client writes in vain
		sent := time.Now()
		if feed.via == store.ViaTap {
			sent = f.lastActive()
		}
		feed.withhold(sent, "hmeter closed the idle connection before this request was sent")
	}
	if client != nil {
		_ = f.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		client.Close()
	}
	f.close(func(c *net.TCPConn) { c.Close() })
}

func (f *flow) isClosed() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.closed
}

func (f *flow) close(how func(*net.TCPConn)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = true
	how(f.TCPConn)
	for _, server := range f.upstreams {
		how(server)
	}
}
