package tap_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/hmeter/hmeter/ebpf/tap"
)

// A printer is a Sink that prints the size of what a client sends to a host.
type printer struct{ host string }

func (p printer) Data(from tap.Side, _ time.Time, data []byte) {
	if from == tap.Client {
		fmt.Println(len(data), "bytes to", p.host)
	}
}
func (p printer) End(time.Time, error) {}
func (p printer) Missed(err error)     { fmt.Println(p.host, err) }

// This reads the HTTPS requests of process 4242 for a minute. It needs root.
func Example() {
	var t tap.Tap
	defer t.Close()
	if _, err := t.Join(context.Background(), 4242, func(host string) tap.Sink { return printer{host} }); err != nil {
		log.Fatal(err)
	}
	time.Sleep(time.Minute)
}
