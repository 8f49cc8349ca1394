package ebpf_test

import (
	"fmt"
	"log"

	"github.com/hmeter/hmeter/ebpf"
)

// This takes the machine's next connection to one host, and closes it. It needs root.
func Example() {
	backend, err := ebpf.Start(ebpf.Options{Names: []ebpf.Name{{Host: "api.example.com", Port: 443}}})
	if err != nil {
		log.Fatal(err)
	}
	defer backend.Close()
	if conn, err := backend.Accept(); err == nil {
		c := conn.(*ebpf.Conn)
		fmt.Println(c.Comm, "wants", c.Dst) // backend.Dial would connect there
		c.Close()
	}
}
