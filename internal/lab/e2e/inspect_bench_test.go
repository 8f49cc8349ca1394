//go:build linux

package e2e

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	gopsutil "github.com/shirou/gopsutil/v3/process"

	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

// sourcePrompt returns a request made of runs of words from the system's scripts and settings.
func sourcePrompt(m *machine, size int) string {
	words := strings.Fields(m.Sh("cat /etc/services /etc/login.defs /usr/bin/ldd /usr/bin/zgrep | tr -cd '[:print:]\\n'"))
	random := rand.New(rand.NewPCG(1, 1))
	var text []byte
	for len(text) < size {
		at := random.IntN(len(words) - 8)
		text = append(append(text, strings.Join(words[at:at+8], " ")...), '\n')
	}
	return fmt.Sprintf(`{"model":"claude-sonnet-4-5","stream":true,"messages":[{"role":"user","content":%q}]}`, text)
}

// cpuSoFar sums the seconds of the daemon, the stand-in, and the clients that have exited.
func cpuSoFar(b *testing.B, daemon int) (seconds float64) {
	for _, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
		var used syscall.Rusage
		if err := syscall.Getrusage(who, &used); err != nil {
			b.Fatal(err)
		}
		seconds += float64(used.Utime.Nano()+used.Stime.Nano()) / 1e9
	}
	times, err := (&gopsutil.Process{Pid: int32(daemon)}).Times()
	if err != nil {
		b.Fatal(err)
	}
	return seconds + times.User + times.System
}

// BenchmarkRecording compares the throughput of 16 clients, each sending 100 KB and
// reading 200 events, with recording off and on, by the medians of rounds in turn.
func BenchmarkRecording(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		m := newMachine(b, l)
		m.dev.write("prompt.json", sourcePrompt(m, 100_000))
		const calls, rounds = 1500, 3
		var rates, costs [2][]float64
		for round := range 2 * rounds {
			pid := m.up([][]string{nil, {"--record"}}[round%2]...)
			start, spent := time.Now(), cpuSoFar(b, pid)
			m.dev.sh(fmt.Sprintf("curl -sS --no-progress-meter --http1.1 --parallel --parallel-max 16 -d @prompt.json -H '%s: %s' '%s?n=[1-%d]' >/dev/null",
				lab.ScriptHeader, lab.Script{Events: 200}, messagesURL, calls))
			rates[round%2] = append(rates[round%2], calls/time.Since(start).Seconds())
			costs[round%2] = append(costs[round%2], 1000*(cpuSoFar(b, pid)-spent)/calls)
			m.records(calls)
			notes := m.status().Notes
			m.down()
			if whole := strings.Count(m.dev.must("hmeter", "export", `~bq '"}]}$' ~bs message_stop`), "\n"); whole != calls*(round%2) {
				b.Errorf("round %d: %d of %d calls were recorded whole: %v", round, whole, calls, notes)
			}
			m.Sh("rm /var/lib/hmeter/data/*.db*")
		}
		off, on := median(rates[0]), median(rates[1])
		b.ReportMetric(median(costs[0]), "cpu-ms/call-off")
		b.ReportMetric(median(costs[1]), "cpu-ms/call-on")
		b.ReportMetric(off, "calls/s-off")
		b.ReportMetric(on, "calls/s-on")
		b.ReportMetric(100*(1-on/off), "%lost")
	}, programs...)
}

// BenchmarkImport measures the peak memory of importing 1 GB from a pipe.
func BenchmarkImport(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		m := newMachine(b, l)
		prompt := sourcePrompt(m, 100_000)
		events := slices.Concat(
			[]string{`{"type":"message_start","message":{"model":"claude-sonnet-4-5","usage":{"input_tokens":25000}}}`},
			slices.Repeat([]string{`{"type":"content_block_delta","index":0,"delta":{"type":"text_delta","text":"pong "}}`}, 200),
			[]string{`{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":200}}`, `{"type":"message_stop"}`})
		cci := fmt.Sprintf(`{"type":"request","id":"@","timestamp":"2026-03-02T09:00:00.@Z","method":"POST","url":%q,"headers":{},"body":%s}`+"\n", messagesURL, prompt)
		for _, e := range events {
			cci += `{"type":"response_chunk","request_id":"@","timestamp":"2026-03-02T09:00:01Z","status_code":200,"content":` + e + "}\n"
		}
		cci += `{"type":"response_meta","request_id":"@","status_code":200,"total_latency_ms":2000}` + "\n"
		har := fmt.Sprintf(`,{"startedDateTime":"2026-03-02T09:00:00.@Z","request":{"method":"POST","url":%q,"postData":{"text":%q}},`+
			`"response":{"status":200,"content":{"mimeType":"text/event-stream","text":%q}}}`, messagesURL, prompt, "data: "+strings.Join(events, "\n\ndata: ")+"\n\n")
		const other = `{"startedDateTime":"2026-03-02T09:00:00Z","request":{"method":"GET","url":"https://example.com/"},"response":{"status":200}}`
		for name, file := range map[string][3]string{"cci": {"", cci, ""}, "har": {`{"log":{"entries":[` + other, har, "]}}"}} {
			read, write, err := os.Pipe()
			if err != nil {
				b.Fatal(err)
			}
			calls := 1<<30/len(file[1]) + 1
			go func() { // it ends with the command, which holds the pipe's other end
				defer write.Close()
				w := bufio.NewWriter(write)
				fmt.Fprint(w, file[0])
				for n := range calls {
					_, _ = strings.NewReplacer(`"@"`, fmt.Sprintf(`"%d"`, n), ".@Z", fmt.Sprintf(".%06dZ", n)).WriteString(w, file[1])
				}
				fmt.Fprint(w, file[2])
				w.Flush()
			}()
			cmd := m.dev.command("hmeter", "--data-dir", name, "import", "-")
			cmd.Stdin = read
			out, err := cmd.CombinedOutput()
			read.Close()
			if err != nil || !strings.Contains(string(out), fmt.Sprintf("(usage: %d reported)", calls)) {
				b.Fatalf("%v: %s", err, out)
			}
			b.ReportMetric(float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024, "MB-"+name)
			b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), "cpu-s-"+name)
		}
	}, programs...)
}
