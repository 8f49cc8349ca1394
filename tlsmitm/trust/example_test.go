package trust_test

import (
	"fmt"
	"log"
	"os"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/tlsmitm"
	"github.com/hmeter/hmeter/tlsmitm/trust"
)

// This asks whether the calling process would accept a CA that is not installed.
func ExampleStore_Predict() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	ca, err := tlsmitm.LoadCA(dir, []string{"example.com"}, time.Now)
	if err != nil {
		log.Fatal(err)
	}
	process, err := attribution.Lookup(os.Getpid())
	if err != nil {
		log.Fatal(err)
	}
	verdict := trust.NewStore(dir, dir).Predict(process, ca.Issuer("example.com"), "example.com")
	fmt.Println(verdict.Trusts, verdict.Reason)
	// Output: false untrusting client
}
