package attribution_test

import (
	"fmt"
	"log"
	"os"

	"github.com/hmeter/hmeter/attribution"
)

// This finds the project of a process. FindSocket gives the process of a connection.
func Example() {
	process, err := attribution.Lookup(os.Getpid())
	if err != nil {
		log.Fatal(err)
	}
	projects := attribution.NewProjects([]attribution.Rule{{Path: "/srv/clients/*"}}, "")
	fmt.Println(projects.Of(process, "/srv/clients/acme/site", "").Name)
	// Output: acme
}
