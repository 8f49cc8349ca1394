//go:build linux

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
)

// rawHost is a gateway in the config, whose port the test itself answers.
const (
	rawHost   = "raw.gateway.test"
	rawPort   = 9443
	rawConfig = `[[host]]
name = "raw.gateway.test"
port = 9443
`
)

// terminateSelf has the test's own connections terminated, though it is older than the CA.
func terminateSelf(t testing.TB) string {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("[[route]]\nexe = %q\nvia = \"tls\"\n", self)
}

// ourRoots holds hmeter's CA alone, so a handshake proves that it was terminated.
func (m *machine) ourRoots() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(m.Sh("cat /var/lib/hmeter/keys/ca-*.pem")))
	return pool
}

// A rawServer lets a test play both ends of a connection through hmeter.
type rawServer struct {
	*machine
	listener net.Listener
}

func (m *machine) upWithRawServer() *rawServer {
	s := &rawServer{machine: m}
	err := lab.OnInternet(func() (err error) {
		s.listener, err = net.Listen("tcp", fmt.Sprint(":", rawPort))
		return err
	})
	if err != nil {
		m.t.Fatal(err)
	}
	m.configure(rawConfig + terminateSelf(m.t))
	m.up()
	return s
}

func (s *rawServer) dial(addr netip.Addr) net.Conn {
	s.t.Helper()
	conn, err := net.Dial("tcp", netip.AddrPortFrom(addr, rawPort).String())
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { conn.Close() })
	return conn
}

func (s *rawServer) accept() net.Conn {
	s.t.Helper()
	conn, err := s.listener.Accept()
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { conn.Close() })
	return conn
}

func (s *rawServer) pair(addr netip.Addr) (client, server *tls.Conn) {
	s.t.Helper()
	client = tls.Client(s.dial(addr), &tls.Config{ServerName: rawHost, RootCAs: s.ourRoots()})
	shaken := make(chan error)
	go func() { shaken <- client.Handshake() }()
	server = tls.Server(s.accept(), &tls.Config{GetConfigForClient: s.TLSConfig})
	if err := errors.Join(server.Handshake(), <-shaken); err != nil {
		s.t.Fatal(err)
	}
	return client, server
}

// pass sends text, and returns only when exactly that has arrived.
func pass(t testing.TB, from io.Writer, to io.Reader, text string) {
	t.Helper()
	sent := make(chan error)
	go func() {
		_, err := io.WriteString(from, text)
		sent <- err
	}()
	got := make([]byte, len(text))
	_, err := io.ReadFull(to, got)
	if err := errors.Join(err, <-sent); err != nil || string(got) != text {
		t.Fatalf("sent %.80q, got %.80q: %v", text, got, err)
	}
}

const (
	rawRequest = "POST /v1/messages HTTP/1.1\r\nhOsT:  raw.gateway.test\r\nX-Odd:\ttab \r\nContent-Length: 2\r\n\r\n{}"
	rawHead    = "HTTP/1.1 200 Fine\r\ncontent-TYPE: text/event-stream\r\n\r\n"
	rawStart   = `data: {"type":"message_start","message":{"model":"claude-sonnet-4-5","usage":{"input_tokens":11,"output_tokens":1}}}` + "\n\n"
	rawDelta   = `data: {"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"é"}}` + "\n\n"
	rawEnd     = `data: {"type":"message_delta","usage":{"output_tokens":22}}` + "\n\n" + `data: {"type":"message_stop"}` + "\n\n"
)
