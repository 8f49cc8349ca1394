// Command bench measures hmeter beside its peers, in the lab. scripts/bench builds and runs it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/hmeter/hmeter/internal/lab"
)

var (
	rounds  = flag.Int("rounds", 5, "interleaved rounds of each workload")
	length  = flag.Duration("length", time.Second, "of one round on one path")
	only    = flag.String("only", "", "run only the workloads with these `digits`, from 1 to 4, and no other measure")
	backend = flag.String("backend", "ebpf", "hmeter's backend")
	mitm    = flag.Bool("mitmproxy", true, "measure mitmproxy too")
	client  = flag.Bool("client", false, "be the client, which the benchmark starts itself")
)

func main() {
	lab.Init()
	flag.Parse()
	var err error
	switch {
	case !lab.Inside():
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		err = lab.Run(cmd)
	case *client:
		err = runWorkloads()
	default:
		err = measure()
	}
	if err != nil {
		if !errors.As(err, new(*exec.ExitError)) { // else it has said why
			fmt.Fprintln(os.Stderr, "bench:", err)
		}
		os.Exit(1)
	}
}
