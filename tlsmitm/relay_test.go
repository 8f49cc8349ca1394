package tlsmitm

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab"
)

const testHost = "api.provider.test"

func pipe(t testing.TB) (near, far *net.TCPConn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	a, errDial := net.Dial("tcp", l.Addr().String())
	b, errAccept := l.Accept()
	if err := errors.Join(errDial, errAccept); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { a.Close(); b.Close() })
	return a.(*net.TCPConn), b.(*net.TCPConn)
}

type seen struct {
	mu   sync.Mutex
	data map[bool][]byte
}

func (s *seen) Data(fromClient bool, p []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.data[fromClient] = append(s.data[fromClient], p...)
}

func (*seen) End(bool) {}

// A rig is a client and a server with a terminator between them.
type rig struct {
	client, server *tls.Conn
	seen           seen
	result         chan error
}

func newRig(t *testing.T, tune func(client, server *tls.Config)) *rig {
	ca := loadCA(t, t.TempDir(), time.Now, testHost)
	public, err := lab.NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	leaf, _ := public.Leaf(testHost)
	clientConfig := &tls.Config{ServerName: testHost, RootCAs: poolOf(ca.Roots()...)}
	serverConfig := &tls.Config{Certificates: []tls.Certificate{*leaf}}
	if tune != nil {
		tune(clientConfig, serverConfig)
	}
	client, down := pipe(t)
	up, server := pipe(t)
	r := &rig{client: tls.Client(client, clientConfig), server: tls.Server(server, serverConfig), result: make(chan error, 1)}
	r.seen.data = map[bool][]byte{}
	go func() {
		r.result <- r.terminate(NewTerminator(ca, func() *x509.CertPool { return poolOf(public.Root) }), down, up)
	}()
	var handshakes sync.WaitGroup
	handshakes.Go(func() { _ = r.server.Handshake() })
	_ = r.client.Handshake() // the tests look at the result
	handshakes.Wait()
	return r
}

func (r *rig) terminate(t *Terminator, down, up *net.TCPConn) error {
	defer down.Close()
	defer up.Close()
	hello := Peek(down)
	if err := t.Check(hello); err != nil {
		return err
	}
	server, err := t.Connect(context.Background(), up, hello)
	if err != nil {
		return err
	}
	client, err := t.Answer(context.Background(), down, hello, server.Protocol())
	if err != nil {
		return err
	}
	return Relay(client, server, &r.seen)
}

func TestRelayIsExactAndHalfCloses(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		r := newRig(t, func(client, _ *tls.Config) { client.MaxVersion = version })
		random := rand.NewChaCha8([32]byte{})
		request, answer := make([]byte, 3<<20), make([]byte, 3<<20)
		_, _ = random.Read(request)
		_, _ = random.Read(answer)
		write := func(c *tls.Conn, data []byte) {
			for sizes := rand.New(rand.NewPCG(1, 1)); len(data) > 0; {
				n, err := c.Write(data[:min(len(data), 1+sizes.IntN(1<<sizes.IntN(18)))])
				data = data[n:]
				if err != nil {
					t.Error(err)
					break
				}
			}
			_ = c.CloseWrite()
			_ = c.NetConn().(*net.TCPConn).CloseWrite()
		}
		go write(r.client, request)
		gotRequest, errRequest := io.ReadAll(r.server)
		go write(r.server, answer) // only after the client's half-close
		gotAnswer, errAnswer := io.ReadAll(r.client)
		if err := errors.Join(errRequest, errAnswer, <-r.result); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(gotRequest, request) || !bytes.Equal(gotAnswer, answer) {
			t.Error("the bytes changed")
		}
		if !bytes.Equal(r.seen.data[true], request) || !bytes.Equal(r.seen.data[false], answer) {
			t.Error("the observer saw other bytes")
		}
	}
}

func TestProtocolIsMirrored(t *testing.T) {
	both := []string{"h2", "http/1.1"}
	for _, c := range []struct {
		client, server []string
		want           string
	}{{both, both, "h2"}, {both, both[1:], "http/1.1"}, {both[1:], both, "http/1.1"}, {nil, both, ""}, {both, nil, ""}} {
		r := newRig(t, func(client, server *tls.Config) { client.NextProtos, server.NextProtos = c.client, c.server })
		client, server := r.client.ConnectionState(), r.server.ConnectionState()
		if !client.HandshakeComplete || client.NegotiatedProtocol != c.want || server.NegotiatedProtocol != c.want {
			t.Errorf("%+v: the client has %q and the server %q", c, client.NegotiatedProtocol, server.NegotiatedProtocol)
		}
	}
}

func TestHandshakeFailuresAreTold(t *testing.T) {
	r := newRig(t, func(_, server *tls.Config) { server.ClientAuth = tls.RequestClientCert })
	if err := <-r.result; !errors.Is(err, ErrClientCertificate) {
		t.Errorf("client certificate: %v", err)
	}
	r = newRig(t, func(client, _ *tls.Config) { client.RootCAs = poolOf() })
	if err := <-r.result; !errors.Is(err, ErrRejected) {
		t.Errorf("distrust: %v", err)
	}
	r = newRig(t, func(_, server *tls.Config) {
		other, _ := lab.NewAuthority()
		leaf, _ := other.Leaf(testHost)
		server.Certificates[0] = *leaf
	})
	if err := <-r.result; !errors.As(err, new(*tls.CertificateVerificationError)) || r.client.ConnectionState().HandshakeComplete {
		t.Errorf("bad certificate: %v", err)
	}
}

func TestResetIsPassedOn(t *testing.T) {
	for _, fromClient := range []bool{true, false} {
		r := newRig(t, nil)
		from, to := r.server, r.client
		if fromClient {
			from, to = to, from
		}
		_, _ = io.WriteString(from, "last")
		if _, err := io.ReadFull(to, make([]byte, 4)); err != nil {
			t.Fatal(err)
		}
		_ = from.NetConn().(*net.TCPConn).SetLinger(0)
		from.NetConn().Close()
		if _, err := io.ReadAll(to); !errors.Is(err, syscall.ECONNRESET) || <-r.result == nil {
			t.Errorf("from the client: %v: %v", fromClient, err)
		}
	}
}

// A stream that ends without close_notify must not look complete.
func TestCutIsNotMadeAnEnd(t *testing.T) {
	r := newRig(t, func(client, _ *tls.Config) { client.MaxVersion = tls.VersionTLS12 })
	_ = r.server.NetConn().(*net.TCPConn).CloseWrite()
	if rest, err := io.ReadAll(r.client.NetConn()); len(rest) > 0 || err != nil {
		t.Errorf("the client got %x, %v", rest, err)
	}
}

func TestEarlyAnswerSurvivesAFailedUpload(t *testing.T) {
	r := newRig(t, nil)
	go func() { _, _ = r.client.Write(make([]byte, 32<<20)) }()
	_, _ = r.server.Read(make([]byte, 1))
	_, _ = io.WriteString(r.server, "413")
	r.server.NetConn().Close()
	if got, _ := io.ReadAll(r.client); string(got) != "413" || <-r.result == nil {
		t.Errorf("the client got %q", got)
	}
}
