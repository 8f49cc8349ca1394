package tlsmitm_test

import (
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"github.com/hmeter/hmeter/tlsmitm"
)

// This reads a client's hello, and asks whether the CA can sign for its host.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ca, err := tlsmitm.LoadCA(dir, []string{"example.com"}, time.Now)
	if err != nil {
		log.Fatal(err)
	}
	for _, host := range []string{"api.example.com", "bank.test"} {
		client, accepted := net.Pipe()
		go func() { _ = tls.Client(client, &tls.Config{ServerName: host}).Handshake() }()
		hello := tlsmitm.Peek(accepted)
		fmt.Println(hello.Name, ca.Issuer(hello.Name) != nil)
		accepted.Close()
	}
	// Output:
	// api.example.com true
	// bank.test false
}
