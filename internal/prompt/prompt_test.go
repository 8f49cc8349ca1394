package prompt

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/paths"
)

const wentOn = "the program started\n"

// The test's own binary has the constructor, and stands in for hmeter.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && !strings.HasPrefix(os.Args[1], "-test.") {
		fmt.Print(wentOn)
		return
	}
	m.Run()
}

// serve answers every request in a new data folder with response.
func serve(t *testing.T, response string) (dir string) {
	t.Chdir(t.TempDir()) // since the path of a socket must be short
	p := paths.Paths{Data: "."}
	l, err := net.Listen("unix", p.Socket())
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan struct{})
	t.Cleanup(func() { l.Close(); <-served })
	go func() {
		defer close(served)
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			if r, err := http.ReadRequest(bufio.NewReader(c)); err == nil && r.URL.Path == "/"+Command {
				_, _ = io.WriteString(c, response) // the client may have left
			}
			c.Close()
		}
	}()
	return p.Data
}

func run(t *testing.T, args ...string) string {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	out, err := exec.Command(self, args...).Output()
	if err != nil {
		t.Fatalf("%q: %v", args, err)
	}
	return string(out)
}

const whole = "HTTP/1.0 200 OK\r\nContent-Length: 8\r\n\r\nacme $1\n"

func TestTheDaemonsLineIsPrinted(t *testing.T) {
	dir := serve(t, whole)
	for _, args := range [][]string{{"--data-dir", dir}, {"--tz", "UTC", "--data-dir", "other", "--data-dir=" + dir}} {
		got := wentOn
		for try := 0; got == wentOn && try < 50; try++ { // a busy machine can outlast its patience
			got = run(t, append([]string{Command}, args...)...)
		}
		if got != "acme $1\n" {
			t.Errorf("%q: got %q", args, got)
		}
	}
	for _, args := range [][]string{
		{"report", "--data-dir", dir}, {Command, "--data-dir", "none"}, {Command, "--data-dir="},
		{Command, "--data-dir", strings.Repeat("./", 60)},
	} {
		if got := run(t, args...); got != wentOn {
			t.Errorf("%q: got %q", args, got)
		}
	}
}

func TestOnlyAWholeLineIsAnAnswer(t *testing.T) {
	for name, response := range map[string]string{
		"none": "", "no body": whole[:strings.Index(whole, "acme")], "cut": whole[:len(whole)-1],
		"an error": strings.Replace(whole, "200", "404", 1), "too long": strings.Replace(whole, "acme", strings.Repeat("a", 5000), 1),
	} {
		t.Run(name, func(t *testing.T) {
			if got := run(t, Command, "--data-dir", serve(t, response)); got != wentOn {
				t.Errorf("got %.80q", got)
			}
		})
	}
}
