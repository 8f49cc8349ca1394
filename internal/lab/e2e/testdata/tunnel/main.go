// Command tunnel is a CONNECT proxy on loopback, and prints its URL. Given a path
// and an address, it forwards from a Unix socket to that address instead.
package main

import (
	"bufio"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
)

func main() {
	network, address, target := "tcp", "127.0.0.1:0", ""
	if len(os.Args) > 2 {
		network, address, target = "unix", os.Args[1], os.Args[2]
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("http://%s\n", listener.Addr())
	for {
		client, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go forward(client, target)
	}
}

func forward(client net.Conn, target string) {
	defer client.Close()
	in := bufio.NewReader(client)
	if target == "" {
		req, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		target = req.Host
		fmt.Fprint(client, "HTTP/1.1 200 Connection established\r\n\r\n")
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, in) // either end may hang up
	}()
	_, _ = io.Copy(client, server)
}
