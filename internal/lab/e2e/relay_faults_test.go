//go:build linux

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/lab"
)

// gatewayJS is a server at the raw host's port. In TLS 1.2 it renegotiates before it
// answers /renegotiate. In HTTP/2 it sends a GOAWAY after every twentieth request, as
// nginx does after its keepalive_requests.
const gatewayJS = `
const read = require('fs').readFileSync, answer = '{"type":"message","content":"pong","model":"claude-sonnet-4-5","usage":{"input_tokens":1,"output_tokens":2}}';
require('http2').createSecureServer({key: read('/run/gateway.pem'), cert: read('/run/gateway.pem'), maxVersion: 'TLSv1.2', allowHTTP1: true}, (q, s) => {
  const send = () => { s.setHeader('content-type', 'application/json'); s.end(answer) };
  q.resume().on('end', () => q.url.endsWith('renegotiate')
    ? q.socket.renegotiate({rejectUnauthorized: false}, send) : setTimeout(send, 3));
}).on('session', c => { let n = 0; c.on('error', () => {}).on('stream', () => ++n == 20 && c.close()) }).listen(9443, () => console.log('ok'));`

const gatewayURL = "https://raw.gateway.test:9443/v1/messages"

func (m *machine) startGateway() {
	config, err := m.TLSConfig(&tls.ClientHelloInfo{ServerName: rawHost})
	if err != nil {
		m.t.Fatal(err)
	}
	leaf := config.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(leaf.PrivateKey)
	if err != nil {
		m.t.Fatal(err)
	}
	m.root.write("/run/gateway.pem", string(files.Certs(leaf.Certificate).PEM())+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	m.root.start("ip", "netns", "exec", "provider", "node", "-e", gatewayJS).line()
}

func TestAGracefulGoAwayFailsNoCall(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.startGateway()
		m.configure(rawConfig)
		m.up()
		m.dev.must("hmeter", "run", "--record", "--", "goclient", messagesURL)
		m.setFarBudget()
		burst := []string{"goclient", "burst=" + gatewayURL}
		m.dev.must(burst...)
		m.dev.must(append([]string{"hmeter", "run", "--replay", "~project dev", "--forward", "--"}, burst...)...)
	})
}

func TestRenegotiationFailsOneCallAtMost(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.startGateway()
		m.configure(rawConfig + "[tap]\nenabled = false\n")
		m.up()
		call := curlArgs(gatewayURL+"?renegotiate", "--http1.1")
		m.dev.run(call...)
		m.dev.says("usage", call...)
		m.down()
		m.up()
		m.dev.says("usage", call...)
		for _, gap := range m.gaps(3) {
			if gap.Reason != "relay failed" || !strings.Contains(gap.Detail, "renegotiation") {
				t.Errorf("%+v", gap)
			}
		}
		if m.dev.curl(messagesURL) != ourIssuer {
			t.Error("another host is no longer terminated")
		}
		m.configure(rawConfig + "[[route]]\nhost = '" + rawHost + "'\nvia = 'tls'\n") // the gap's fix
		m.up()
		if m.dev.curl(gatewayURL) != ourIssuer {
			t.Error("the fix did not bring the relay back")
		}
	})
}

func TestOnlyAFaultOfTLSItselfEndsTheRelaying(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		s := m.upWithRawServer()
		// One side leaves without close_notify, and the other objects to that, as OpenSSL 3 does.
		const alert = "\x15\x03\x03\x00\x02\x02\x32"
		client, server := s.pair(lab.Addr4(2))
		_ = client.NetConn().(*net.TCPConn).CloseWrite()
		_, _ = io.ReadAll(server)
		fmt.Fprint(server.NetConn(), alert)
		_, _ = io.ReadAll(client)

		client, server = s.pair(lab.Addr4(2))
		fmt.Fprint(client.NetConn(), alert)
		_, _ = io.ReadAll(server)
		if gaps := m.gaps(1); len(gaps) != 1 || gaps[0].Connections != 1 || !strings.Contains(gaps[0].Detail, "with the client") {
			t.Errorf("%+v", gaps)
		}
	})
}
