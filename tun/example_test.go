package tun_test

import (
	"fmt"
	"log"

	"github.com/hmeter/hmeter/tun"
)

// This takes the machine's next connection to one host, and closes it. It needs root.
func Example() {
	tun.Init() // the first line of main
	backend, err := tun.Start(tun.Options{Names: []tun.Name{{Host: "api.example.com", Port: 443}}})
	if err != nil {
		log.Fatal(err)
	}
	defer backend.Close()
	if conn, err := backend.Accept(); err == nil {
		c := conn.(*tun.Conn)
		fmt.Println(c.Comm, "wants", c.Dst) // backend.Dial would connect there
		c.Close()
	}
}
