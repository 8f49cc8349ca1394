package pf_test

import (
	"fmt"
	"log"

	"github.com/hmeter/hmeter/pf"
)

// This takes the machine's next connection to one host, and closes it. It needs root.
func Example() {
	pf.Init() // the first line of main
	backend, err := pf.Start(pf.Options{Names: []pf.Name{{Host: "api.example.com", Port: 443}}})
	if err != nil {
		log.Fatal(err)
	}
	defer backend.Close()
	if conn, err := backend.Accept(); err == nil {
		c := conn.(*pf.Conn)
		fmt.Println(c.Comm, "wants", c.Dst) // backend.Dial would connect there
		c.Close()
	}
}
