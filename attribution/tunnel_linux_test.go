package attribution

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
)

func TestTunnelsAreKnownByTheirByteCounts(t *testing.T) {
	const hello = 1500
	self, err := Lookup(os.Getpid())
	if err != nil {
		t.Fatal(err)
	}
	parent, err := Lookup(os.Getppid())
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		turns  []int // the client's bytes, the server's, and so on
		tunnel bool
	}{
		"a forwarded port":            {[]int{hello}, true},
		"CONNECT":                     {[]int{120, 39, hello}, true},
		"SOCKS":                       {[]int{3, 2, 24, 10, hello}, true},
		"a gateway's request":         {[]int{hello + 120}, false},
		"its second request":          {[]int{300, 900, hello}, false},
		"an event stream's head":      {[]int{hello + 300, 84}, false},
		"a WebSocket's first message": {[]int{230, 129, hello}, false},
		"an open tunnel":              {[]int{120, 39, hello, 3000, 64}, false},
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		client, errDial := net.Dial("tcp", listener.Addr().String())
		server, err := listener.Accept()
		if err := errors.Join(errDial, err); err != nil {
			t.Fatal(err)
		}
		ends := []net.Conn{client, server}
		for i, n := range c.turns {
			_, errWrite := ends[i%2].Write(make([]byte, n))
			if _, err := io.ReadFull(ends[1-i%2], make([]byte, n)); errors.Join(errWrite, err) != nil {
				t.Fatal(errWrite, err)
			}
		}
		ours := func(s Socket) bool { return s.Remote.String() == client.LocalAddr().String() }
		if slices.ContainsFunc(self.Tunnels(hello), ours) != c.tunnel || slices.ContainsFunc(parent.Tunnels(hello), ours) {
			t.Errorf("%s: want %v, got %+v", name, c.tunnel, self.Tunnels(hello))
		}
		listener.Close()
		client.Close()
		server.Close()
	}
}

func BenchmarkTunnels(b *testing.B) {
	self, err := Lookup(os.Getpid())
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		self.Tunnels(1500)
	}
}
