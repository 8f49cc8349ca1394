package attribution

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"
)

// loopbackSocket returns one end of a new connection, also as the kernel lists it.
func loopbackSocket(t testing.TB) (*net.TCPConn, Socket) {
	conn, local, remote := loopbackPair(t, "127.0.0.1", net.Dialer{})
	s, err := FindSocket(local, remote)
	if err != nil {
		t.Fatal(err)
	}
	return conn, s
}

func TestTimeoutsAreThoseOfTheMoment(t *testing.T) {
	conn, s := loopbackSocket(t)
	for _, want := range []net.KeepAliveConfig{{Enable: true, Idle: 7 * time.Second, Interval: 3 * time.Second, Count: 2}, {}} {
		errSet := conn.SetKeepAliveConfig(want)
		if got, err := s.Timeouts(os.Getpid()); errors.Join(errSet, err) != nil || got != (Timeouts{KeepAlive: want}) {
			t.Errorf("want %+v, got %+v, %v, %v", want, got, errSet, err)
		}
	}
	conn.Close()
	loopbackSocket(t) // which takes over its descriptor
	if _, err := s.Timeouts(os.Getpid()); !errors.Is(err, ErrNoSocket) {
		t.Errorf("a closed socket: %v", err)
	}
}

func BenchmarkTimeouts(b *testing.B) {
	_, s := loopbackSocket(b)
	for b.Loop() {
		if _, err := s.Timeouts(os.Getpid()); err != nil {
			b.Fatal(err)
		}
	}
}
