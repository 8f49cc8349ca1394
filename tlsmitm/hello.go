package tlsmitm

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
)

// maxHello bounds what is held of a client that never finishes its hello.
const maxHello = 80 << 10

// A Hello is the first bytes from a client.
type Hello struct {
	// Raw is all that was read. It must be sent on, whatever it is.
	Raw []byte
	// Name is the server name in lower case. It is empty if the client named
	// none, or did not send a whole TLS hello.
	Name string

	info *tls.ClientHelloInfo
}

// Peek reads a ClientHello, however it is split into segments and records, and
// writes nothing. It returns early if the bytes are something else, or if a
// read fails, as it does at the connection's deadline.
func Peek(conn net.Conn) *Hello {
	h := &Hello{}
	stop := &tls.Config{GetConfigForClient: func(info *tls.ClientHelloInfo) (*tls.Config, error) {
		h.info, h.Name = info, strings.ToLower(info.ServerName)
		return nil, errors.ErrUnsupported
	}}
	_ = tls.Server(peeker{conn, h}, stop).Handshake() // it always fails
	return h
}

// OwnProtocol returns the HTTP protocol to choose when there is no server to
// follow: one that the client offers, or "" if it offers none.
func (h *Hello) OwnProtocol() string {
	for _, protocol := range []string{"http/1.1", "h2"} {
		if h.info != nil && slices.Contains(h.info.SupportedProtos, protocol) {
			return protocol
		}
	}
	return ""
}

// Extensions returns the numbers of the hello's extensions, in the order sent.
func (h *Hello) Extensions() []uint16 {
	if h.info == nil {
		return nil
	}
	return slices.Clone(h.info.Extensions)
}

// A peeker keeps what crypto/tls reads, and drops the alert that it answers with.
type peeker struct {
	net.Conn
	hello *Hello
}

func (p peeker) Read(b []byte) (int, error) {
	raw := &p.hello.Raw
	// Anything else must not wait here for the rest of a record header.
	const handshakeRecord = 22
	if len(*raw) > maxHello || len(*raw) > 0 && (*raw)[0] != handshakeRecord {
		return 0, io.EOF
	}
	n, err := p.Conn.Read(b)
	*raw = append(*raw, b[:n]...)
	return n, err
}

func (peeker) Write(b []byte) (int, error) { return len(b), nil }
