package prompt

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/paths/places"
)

// With any other import, this package would have to wait its turn.
func TestItImportsOnlyWhatOSDoes(t *testing.T) {
	out, err := exec.Command("go", "list", "-f", `{{join .Imports " "}}`, ".", "../paths/places").Output()
	if want := "github.com/hmeter/hmeter/internal/paths/places os syscall\nruntime\n"; err != nil || string(out) != want {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestDataDir(t *testing.T) {
	for args, want := range map[string]string{
		"": places.Data(), "--data-dir": places.Data(), "--data-dirs=a": places.Data(), "--tz UTC --data-dir a": "a", "--data-dir a --data-dir=b": "b",
	} {
		if got := dataDir(strings.Fields(args)); got != want {
			t.Errorf("%q: got %q", args, got)
		}
	}
}

func TestOnlyAWholeLineIsAnAnswer(t *testing.T) {
	const whole = "HTTP/1.0 200 OK\r\nContent-Length: 8\r\n\r\nacme $1\n"
	for n := range len(whole) {
		if line := lineOf([]byte(whole[:n])); line != nil {
			t.Errorf("%q gives %q", whole[:n], line)
		}
	}
	if line, refused := lineOf([]byte(whole)), lineOf([]byte(strings.Replace(whole, "200", "404", 1))); string(line) != "acme $1\n" || refused != nil {
		t.Errorf("got %q and %q", line, refused)
	}
}
