package rejection

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/tls"
	"net"
	"slices"
	"testing"

	"github.com/hmeter/hmeter/tlsmitm"
)

func TestGosOwnHelloIsKnownWhateverItsSettings(t *testing.T) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	counted := func(b []byte) []byte { return append([]byte{0, byte(len(b))}, b...) }
	ech := counted(slices.Concat([]byte{0xfe, 0x0d}, counted(slices.Concat(
		[]byte{1, 0, 0x20}, counted(key.PublicKey().Bytes()), counted([]byte{0, 1, 0, 1}), []byte("\x20\x0aouter.test"), counted(nil)))))
	for name, config := range map[string]*tls.Config{
		"default":     {},
		"HTTP/2":      {NextProtos: []string{"h2"}, ClientSessionCache: tls.NewLRUClientSessionCache(1)},
		"TLS 1.3":     {MinVersion: tls.VersionTLS13},
		"own ciphers": {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256}},
		"own curves":  {CurvePreferences: []tls.CurveID{tls.CurveP384}},
		"ECH":         {EncryptedClientHelloConfigList: ech},
	} {
		near, far := net.Pipe()
		config.ServerName = "api.provider.test"
		done := make(chan error)
		go func() {
			err := tls.Client(near, config).Handshake()
			near.Close()
			done <- err
		}()
		extensions := tlsmitm.Peek(far).Extensions()
		far.Close()
		if err := <-done; ForeignHello("Go", extensions) || !ForeignHello("Node", extensions) {
			t.Errorf("%s: %v, %v", name, extensions, err)
		}
	}
}

func TestWhichRuntimesAHelloIsForeignTo(t *testing.T) {
	for name, c := range map[string]struct {
		extensions []uint16
		ownOf      []string
	}{
		"Go before 1.23": {[]uint16{0, 5, 10, 11, 13, 65281, 16, 18, 43, 51}, []string{"Go"}},
		"a future Go":    {[]uint16{0, 11, 65281, 23, 18, 9999, 5, 10, 13, 50, 43, 51}, []string{"Go"}},
		"OpenSSL":        {[]uint16{0, 11, 10, 16, 22, 23, 49, 13, 43, 45, 51, 21}, []string{"Node", "Codex"}},
		"BoringSSL":      {[]uint16{0, 23, 65281, 10, 11, 35, 16, 5, 13, 18, 51, 45, 43}, []string{"Node", "Codex", "Bun"}},
		"Chromium":       {[]uint16{0x3a3a, 18, 0, 27, 51, 5, 43, 65037, 10, 13, 16, 0xdada}, nil},
		"Firefox":        {[]uint16{0, 23, 65281, 10, 11, 35, 16, 5, 34, 18, 51, 43, 13, 45, 28}, nil},
	} {
		for _, runtime := range []string{"Go", "Node", "Codex", "Bun"} {
			if got := ForeignHello(runtime, c.extensions); got == slices.Contains(c.ownOf, runtime) {
				t.Errorf("%s is foreign to %s: %v", name, runtime, got)
			}
		}
	}
}
