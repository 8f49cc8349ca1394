// Command outside diverts a child's connection, from another module.
//
//	outside BACKEND [no-init]
package main

import (
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/exec"

	"github.com/hmeter/hmeter/ebpf"
	"github.com/hmeter/hmeter/pf"
	"github.com/hmeter/hmeter/tun"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	if os.Args[len(os.Args)-1] != "no-init" {
		pf.Init()
		tun.Init()
	}
	start := map[string]func(pf.Options) (pf.Backend, error){"ebpf": ebpf.Start, "pf": pf.Start, "tun": tun.Start}
	backend, err := start[os.Args[1]](pf.Options{})
	check(err)
	target := netip.MustParseAddrPort("198.51.100.5:443") // in the lab
	check(backend.SetTargets([]netip.AddrPort{target}))
	client := exec.Command("curl", "https://"+target.String())
	check(client.Start())
	conn, err := backend.Accept()
	check(err)
	c := conn.(*pf.Conn)
	fmt.Println(c.Dst, c.PID == client.Process.Pid)
	c.Close()
	_ = client.Wait() // it fails, since nobody answered
	check(backend.Close())
}
