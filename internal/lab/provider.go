package lab

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
)

// A Provider stands in for every site on the internet. It answers DNS, and HTTPS
// under any name on ports 443 and 8443, and plain HTTP on port 80. By default it
// answers model calls by their path; see Script.
type Provider struct {
	*Authority
	// Mux takes handlers for further paths, or for one host's.
	Mux *http.ServeMux

	server  *http.Server
	dns     []io.Closer
	serving sync.WaitGroup
	calls   atomic.Int64
	conns   atomic.Int64

	mu      sync.Mutex // guards the maps
	addrs   map[string][]netip.Addr
	tune    map[string]func(*tls.Config)
	latches map[string]chan struct{}
}

type connKey struct{}

// StartProvider starts the stand-in inside a lab, and has the lab trust its root.
func StartProvider() (*Provider, error) {
	authority, err := NewAuthority()
	if err != nil {
		return nil, err
	}
	if err := authority.install(); err != nil {
		return nil, err
	}
	p := &Provider{
		Authority: authority, Mux: http.NewServeMux(),
		addrs: map[string][]netip.Addr{}, tune: map[string]func(*tls.Config){}, latches: map[string]chan struct{}{},
	}
	p.Mux.HandleFunc("/", p.ServeModel)
	p.server = &http.Server{
		Handler:  p.Mux,
		ErrorLog: log.New(io.Discard, "", 0),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			p.conns.Add(1)
			return context.WithValue(ctx, connKey{}, c)
		},
	}
	if err := OnInternet(p.listen); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Provider) listen() error {
	udp, err := net.ListenPacket("udp4", Addr4(1).String()+":53")
	if err != nil {
		return err
	}
	p.dns = append(p.dns, udp)
	p.serving.Go(func() { p.serveDNS(udp) })
	tcp, err := net.Listen("tcp4", udp.LocalAddr().String())
	if err != nil {
		return err
	}
	p.dns = append(p.dns, tcp)
	p.serving.Go(func() { p.serveDNSOverTCP(tcp) })
	for _, port := range []string{":443", ":8443", ":80"} {
		l, err := net.Listen("tcp", port)
		if err != nil {
			return err
		}
		if port != ":80" {
			l = tls.NewListener(l, &tls.Config{GetConfigForClient: p.TLSConfig})
		}
		p.serving.Go(func() { _ = p.server.Serve(l) }) // it ends with Close
	}
	return nil
}

// TLSConfig returns how the stand-in answers a hello.
func (p *Provider) TLSConfig(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	leaf, err := p.Leaf(cmp.Or(hello.ServerName, "no-name.test"))
	if err != nil {
		return nil, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{*leaf}, NextProtos: []string{"h2", "http/1.1"}}
	p.mu.Lock()
	tune := p.tune[hello.ServerName]
	p.mu.Unlock()
	if tune != nil {
		tune(config)
	}
	return config, nil
}

// TuneTLS changes the handshakes of one host: a bad certificate, say, or no HTTP/2.
func (p *Provider) TuneTLS(host string, tune func(*tls.Config)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tune[host] = tune
}

// Calls returns how many model calls have arrived.
func (p *Provider) Calls() int { return int(p.calls.Load()) }

// Conns returns how many connections have arrived.
func (p *Provider) Conns() int { return int(p.conns.Load()) }

// Latch returns the channel that the calls with that Script.Stall wait on. A
// send lets one go on, and closing it lets them all.
func (p *Provider) Latch(name string) chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.latches[name] == nil {
		p.latches[name] = make(chan struct{})
	}
	return p.latches[name]
}

// Close stops the stand-in and cuts its connections.
func (p *Provider) Close() error {
	err := p.server.Close()
	for _, socket := range p.dns {
		err = errors.Join(err, socket.Close())
	}
	p.serving.Wait()
	return err
}
