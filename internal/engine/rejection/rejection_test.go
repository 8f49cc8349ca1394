package rejection

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/attribution"
)

// Each story is a list of steps. A digit is a process of one program, followed by
// what it does (ok, or a cause), or by =CAUSE for why it must now pass.
func TestStories(t *testing.T) {
	for name, story := range map[string]string{
		"a pinning program":              "1= 1alert 1=alert 2=alert restart 3=alert month 4=alert",
		"also once it is rebuilt":        "1alert rebuild 2=alert",
		"one bad run of a good program":  "1ok restart 2alert 2=alert 1= 3=",
		"a release that starts to pin":   "1ok rebuild 2alert 3=alert",
		"two root pools in one process":  "1ok 1alert 1=alert 1ok 1=alert 2=",
		"one abandoned handshake":        "1ok 1silence 1= 1ok 1silence 1=",
		"hang-ups between good ones":     "1ok 1silence 1ok 1silence 1ok 1silence 1=silence 1ok 1=silence 2=",
		"hang-ups far apart":             "1ok 1silence 1ok 1silence 1ok month 1silence 1=",
		"several abandoned at once":      "1ok 1silence 1parallel 1parallel 1=",
		"the retry abandoned too":        "1ok 1silence 1silence 1=silence 2=",
		"abandoned beside a good one":    "1silence 1=silence 1ok 1= 2=",
		"silence gets one second try":    "1silence 1parallel 2silence 3=silence month 4= 4silence month restart 5=silence",
		"a forced handshake clears it":   "1alert 2ok 3=",
		"challenged from the first":      "1ok 1challenge 1=challenge 1ok restart 2=challenge",
		"challenged after others worked": "1ok 2ok 2challenge 2=challenge 1= 3=",
	} {
		file, clock, build := t.TempDir()+"/clients.json", time.Unix(1e9, 0), "first"
		load := func() *History {
			h, err := Load(file, func() time.Time { return clock })
			if err != nil {
				t.Fatal(err)
			}
			return h
		}
		h := load()
		for i, step := range strings.Fields(story) {
			clock = clock.Add(time.Second)
			c := Client{Process: attribution.ID{PID: int(step[0])}, Program: "app", Build: build}
			switch act := step[1:]; {
			case step == "restart":
				if err := h.Save(); err != nil || h.Unsaved() {
					t.Fatal(err)
				}
				h = load()
			case step == "rebuild":
				build = "second"
			case step == "month":
				clock = clock.AddDate(0, 1, 0)
			case act == "ok":
				h.Completed(c)
			case act == "parallel":
				h.Failed(c, HangUp, clock.Add(-time.Minute))
			case act[0] != '=':
				h.Failed(c, Cause(act), clock)
			default:
				if got, _ := h.PassCause(c); got != Cause(act[1:]) {
					t.Errorf("%s: step %d, %s: got %q", name, i+1, step, got)
				}
				if got, _ := h.PassCause(Client{Program: "other"}); got != "" {
					t.Errorf("%s: another program passes", name)
				}
			}
		}
	}
}

func TestBoundedAndSurvivesADamagedFile(t *testing.T) {
	file := t.TempDir() + "/clients.json"
	if err := os.WriteFile(file, []byte(`{"app": [`), 0o600); err != nil {
		t.Fatal(err)
	}
	h, err := Load(file, time.Now)
	if err == nil {
		t.Error("the damage was not reported")
	}
	h.Failed(Client{Program: "pins", Build: "b"}, Alert, time.Now())
	for i := 1; i < 2*maxPrograms; i++ {
		h.Completed(Client{Process: attribution.ID{PID: i}, Program: fmt.Sprint(i), Build: "b"})
	}
	if cause, earlier := h.PassCause(Client{Process: attribution.ID{PID: -1}, Program: "pins"}); cause != Alert || !earlier || len(h.programs) > maxPrograms {
		t.Errorf("%q, among %d programs", cause, len(h.programs))
	}
}

func TestAnInterpreterIsNotOneProgram(t *testing.T) {
	program := func(runtime, name string, uid int) string {
		return ClientOf(&attribution.Process{Exe: "/bin/x", Program: name, UID: uid}, runtime).Program
	}
	if program("Node", "a.js", 1) == program("Node", "b.js", 1) || program("Go", "x", 1) == program("Go", "x", 2) {
		t.Error("different clients are taken for one")
	}
}

func TestWaitingHandshakesHearOfARejection(t *testing.T) {
	for cause, want := range map[Cause]int{Alert: 1, HangUp: 2} {
		h, _ := Load(t.TempDir()+"/clients.json", time.Now)
		shown := 0
		for range 5 {
			done, passes := h.BeginHandshake(Client{})
			if passes == "" {
				shown++
				h.Failed(Client{}, cause, time.Time{})
			}
			done()
		}
		if shown != want {
			t.Errorf("%s: %d were shown the certificate", cause, shown)
		}
	}
}

func TestAFailedSaveIsTriedAgain(t *testing.T) {
	dir, c := t.TempDir()+"/state", Client{Program: "app", Build: "first"}
	h, _ := Load(dir+"/clients.json", time.Now)
	h.Failed(c, Alert, time.Now())
	if err := h.Save(); err == nil || !h.Unsaved() {
		t.Fatalf("without its folder: %v, unsaved %v", err, h.Unsaved())
	}
	if err := errors.Join(os.Mkdir(dir, 0o700), h.Save()); err != nil {
		t.Fatal(err)
	}
	h, _ = Load(dir+"/clients.json", time.Now)
	if cause, _ := h.PassCause(c); cause != Alert {
		t.Errorf("after a restart: %q", cause)
	}
}
