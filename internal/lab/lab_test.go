package lab_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

func TestWritesVanish(t *testing.T) {
	const file = "/etc/hmeter-lab-test"
	labtest.Run(t, func(_ *testing.T, l *labtest.Lab) { l.Sh("touch " + file) })
	if _, err := os.Stat(file); (err == nil) != lab.Inside() {
		t.Errorf("inside the lab: %v; the file: %v", lab.Inside(), err)
	}
}

func TestStandInAnswersBothFamilies(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		for _, flags := range []string{"-4", "-6", "--cacert /usr/share/ca-certificates/mozilla/ISRG_Root_X1.crt --capath /etc/ssl/certs"} {
			out := l.Sh(`curl -sS ` + flags + ` https://api.anthropic.com/v1/messages -d '{"model":"m","stream":true}'`)
			if !strings.Contains(out, fmt.Sprintf(`"output_tokens":%d`, lab.DefaultOutput)) {
				t.Errorf("curl %s: %s", flags, out)
			}
		}
	})
}

func TestStandInMisbehaves(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		close(l.Latch("open"))
		for script, want := range map[lab.Script]string{
			{Split: 1, Stall: "open"}: "message_stop",
			{Truncate: true}:          "unexpected EOF",
			{Reset: true}:             "reset by peer",
			{Garbage: true}:           "\x00\xff",
		} {
			req, _ := http.NewRequest(http.MethodPost, "https://api.anthropic.com/v1/messages", strings.NewReader(`{"stream":true}`))
			req.Header.Set(lab.ScriptHeader, script.String())
			var body []byte
			resp, err := (&http.Transport{TLSNextProto: map[string]func(string, *tls.Conn) http.RoundTripper{}}).RoundTrip(req)
			if err == nil {
				body, err = io.ReadAll(resp.Body)
			}
			if got := fmt.Sprint(string(body), err); !strings.Contains(got, want) {
				t.Errorf("%s: got %q, want %q in it", script, got, want)
			}
		}
	})
}
