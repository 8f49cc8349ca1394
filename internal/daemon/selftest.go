package daemon

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/divert"
	"github.com/hmeter/hmeter/store"
	"github.com/hmeter/hmeter/tlsmitm"
)

// The self-test makes a model call to a documentation address. The backend must
// divert it, and it goes through the real CA, relay and meter to a server inside
// the daemon. No provider is contacted, and nothing is stored.
const (
	selfTestHost   = "api.anthropic.com"
	selfTestUpload = 1 << 20 // some paths pass a handshake, and stall on large packets
	selfTestTokens = 7
	selfTestAnswer = `{"type":"message","model":"self-test","usage":{"input_tokens":1,"output_tokens":7}}`
)

var selfTestTargets = []netip.AddrPort{capture.SelfTest4, capture.SelfTest6}

// selfTests holds what serves the connection of the self-test that is running.
type selfTests struct {
	serve atomic.Pointer[func(*flow)]
}

func (s *selfTests) offer(f *flow) {
	if serve := s.serve.Load(); serve != nil {
		(*serve)(f)
	}
}

func (d *daemon) selfTest(b *backend) error {
	for _, dst := range selfTestTargets {
		err := d.testPath(b, dst)
		// A machine need not have IPv6, and a VPN may have routed it nowhere.
		noIPv6 := divert.Unroutable(dst, err)
		if err != nil && (dst.Addr().Is4() || !noIPv6) {
			// The backend may know the cause.
			return fmt.Errorf("the self-test failed: %w", cmp.Or(b.Check(), err))
		}
	}
	return nil
}

func (d *daemon) testPath(b *backend, dst netip.AddrPort) error {
	ctx, cancel := context.WithTimeout(d.live, 20*time.Second)
	defer cancel()
	roots := x509.NewCertPool()
	for _, root := range d.ca.Roots() {
		roots.AddCert(root)
	}
	served := make(chan error, 1)
	var once sync.Once
	serve := func(f *flow) {
		if f.backend == b && f.Dst == dst && (f.PID == os.Getpid() || f.PID == 0) {
			once.Do(func() { served <- d.serveSelfTest(ctx, f, roots) })
		}
	}
	d.selfTests.serve.Store(&serve)
	defer d.selfTests.serve.Store(nil)

	conn, err := dialSelfTest(ctx, dst)
	if err != nil {
		return fmt.Errorf("a connection to %s was not diverted, or a firewall stopped it: %w", dst, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if err := callSelfTest(tls.Client(conn, &tls.Config{ServerName: selfTestHost, RootCAs: roots})); err != nil {
		return fmt.Errorf("a call to %s with a 1 MB upload: %w", dst, cmp.Or(ctx.Err(), err))
	}
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
		return errors.New("the call did not end")
	}
}

func dialSelfTest(ctx context.Context, dst netip.AddrPort) (*net.TCPConn, error) {
	ctx, cancel := context.WithTimeout(ctx, 2500*time.Millisecond)
	defer cancel()
	self := capture.Client{UID: -1}
	conn, err := capture.Dial(ctx, dst, self, nil)
	if errors.Is(err, syscall.ENETUNREACH) && dst.Addr().Is4() {
		return capture.Dial(ctx, dst, self, viaLoopback)
	}
	return conn, err
}

func callSelfTest(conn *tls.Conn) error {
	defer conn.Close()
	const pieces = 32
	parts, filler := []io.Reader{strings.NewReader(`{"model":"self-test","system":"`)}, strings.Repeat("x", selfTestUpload/pieces)
	for range pieces {
		parts = append(parts, strings.NewReader(filler))
	}
	body := io.MultiReader(append(parts, strings.NewReader(`"}`))...)
	req, err := http.NewRequest(http.MethodPost, "https://"+selfTestHost+"/v1/messages", body)
	if err != nil {
		return err
	}
	if err := req.Write(conn); err != nil {
		return err
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), req)
	if err != nil {
		return err
	}
	answer, err := io.ReadAll(resp.Body)
	if err == nil && string(answer) != selfTestAnswer {
		err = errors.New("the answer was changed on its way")
	}
	return err
}

func (d *daemon) serveSelfTest(ctx context.Context, f *flow, roots *x509.CertPool) error {
	if f.PID == 0 {
		return errors.New("the process behind the connection was not found")
	}
	terminator := tlsmitm.NewTerminator(d.ca, func() *x509.CertPool { return roots })
	near, far, err := loopbackPair()
	if err != nil {
		return err
	}
	var standIn sync.WaitGroup
	defer standIn.Wait()
	defer near.Close()
	defer context.AfterFunc(ctx, func() { near.Close(); f.Close() })()
	standIn.Go(func() { answerSelfTest(ctx, terminator, far) })

	hello := tlsmitm.Peek(f.TCPConn)
	if err := terminator.Check(hello); err != nil {
		return err
	}
	server, err := terminator.Connect(ctx, near, hello)
	if err != nil {
		return err
	}
	client, err := terminator.Answer(ctx, f.TCPConn, hello, server.Protocol())
	if err != nil {
		return err
	}
	var record store.Record
	feed := d.newFeed(source{
		host: selfTestHost, port: f.Dst.Port(), who: &caller{Client: capture.Client{UID: -1}},
		emit: func(r store.Record) { record = r },
	})
	feed.close(tlsmitm.Relay(client, server, feed))
	if record.Output != selfTestTokens {
		return errors.New("the call was relayed, but not metered")
	}
	return nil
}

// answerSelfTest is the provider. If it fails, so does the call.
func answerSelfTest(ctx context.Context, terminator *tlsmitm.Terminator, conn *net.TCPConn) {
	defer conn.Close()
	stream, err := terminator.Answer(ctx, conn, tlsmitm.Peek(conn), "")
	if err != nil {
		return
	}
	defer stream.Close()
	if req, err := http.ReadRequest(bufio.NewReader(stream)); err == nil {
		if n, _ := io.Copy(io.Discard, req.Body); n > selfTestUpload {
			fmt.Fprintf(stream, "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s", len(selfTestAnswer), selfTestAnswer)
		}
	}
}

func loopbackPair() (near, far *net.TCPConn, err error) {
	l, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	conn, err := net.DialTimeout("tcp4", l.Addr().String(), 2*time.Second)
	if err != nil {
		return nil, nil, fmt.Errorf("connect on loopback: %w", err)
	}
	if far, err = l.AcceptTCP(); err != nil {
		conn.Close()
		return nil, nil, err
	}
	return conn.(*net.TCPConn), far, nil
}
