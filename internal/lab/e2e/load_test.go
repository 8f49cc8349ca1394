//go:build linux

package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/store"
)

// A loader makes calls from the test's own process, all of them terminated.
type loader struct{ roots *x509.CertPool }

// upForLoad returns the daemon's process id.
func (m *machine) upForLoad() (loader, int) {
	m.configure(terminateSelf(m.t))
	pid := m.up()
	return loader{m.ourRoots()}, pid
}

func (l loader) transport(http2 bool) *http.Transport {
	return &http.Transport{TLSClientConfig: &tls.Config{RootCAs: l.roots}, ForceAttemptHTTP2: http2}
}

// begin returns the answer's body once its first bytes are there. The label is
// sent as the user agent, by which its record can be found.
func begin(transport *http.Transport, label string, script lab.Script) (io.ReadCloser, error) {
	req, err := http.NewRequest(http.MethodPost, messagesURL, strings.NewReader(messageBody))
	if err != nil {
		return nil, err
	}
	req.Header = http.Header{"User-Agent": {label}, lab.ScriptHeader: {script.String()}}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	_, err = io.ReadFull(resp.Body, make([]byte, 1))
	return resp.Body, err
}

func readToEnd(body io.ReadCloser, err error) error {
	if err != nil {
		return err
	}
	defer body.Close()
	rest, err := io.ReadAll(body)
	if err == nil && !strings.HasSuffix(string(rest), "\"message_stop\"}\n\n") {
		err = errors.New("the answer is not whole")
	}
	return err
}

func residentKB(t *testing.T, pid int) (kb int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	if _, errScan := fmt.Sscan(rest, &kb); err != nil || errScan != nil {
		t.Fatal(err, errScan)
	}
	return kb
}

// measuresMemory is false in a quick run, which is too small to tell, and under
// the race detector, which takes memory of its own.
func measuresMemory() bool {
	info, _ := debug.ReadBuildInfo()
	return labtest.Soak && !slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// openFiles counts the descriptors of the database apart. SQLite keeps that of a closed
// reader for the next, so there are as many as were ever in use at once.
func openFiles(pid int) (others, database int) {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, link := range links {
		if file, _ := os.Readlink(link); file == paths.Default().DB() {
			database++
		} else {
			others++
		}
	}
	return others, database
}

// wantTotal waits until the report has that many calls, all with the default cost.
func (m *machine) wantTotal(calls int) {
	m.t.Helper()
	var report struct {
		Total struct {
			Requests int
			Cost     money.USD `json:"cost_usd"`
		}
	}
	labtest.Eventually(m.t, "the report", func() bool {
		return json.Unmarshal([]byte(m.dev.must("hmeter", "report", "--json")), &report) == nil && report.Total.Requests >= calls
	})
	if report.Total.Requests != calls || report.Total.Cost != money.USD(calls)*defaultCost {
		m.t.Errorf("want %d calls, got %+v", calls, report.Total)
	}
}

func TestManyStreamsAtOnce(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		l, pid := m.upForLoad()
		before := residentKB(t, pid)
		streams := make([]io.ReadCloser, sized(100, 2000))
		var clients errgroup.Group
		clients.SetLimit(64)
		for i := range streams {
			clients.Go(func() (err error) {
				streams[i], err = begin(l.transport(i%2 == 0), "load", lab.Script{Stall: "hold", Events: 100})
				return err
			})
		}
		if err := clients.Wait(); err != nil {
			t.Fatal(err)
		}
		each := (residentKB(t, pid) - before) / len(streams)
		t.Logf("%d streams take %d KB apiece", len(streams), each)
		if measuresMemory() && each >= 150 {
			t.Error("that is too much")
		}
		close(m.Latch("hold"))
		for _, stream := range streams {
			if err := readToEnd(stream, nil); err != nil {
				t.Fatal(err)
			}
		}
		m.wantTotal(len(streams))
	})
}

func TestNothingLeaks(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		const workers, perConnection = 8, 25
		l, pid := m.upForLoad()
		load := func(calls int) {
			var clients errgroup.Group
			clients.SetLimit(workers)
			for i := range calls / perConnection {
				clients.Go(func() (err error) {
					transport := l.transport(i%2 == 0)
					defer transport.CloseIdleConnections()
					for n := 0; n < perConnection && err == nil; n++ {
						err = readToEnd(begin(transport, "load", lab.Script{}))
					}
					return err
				})
			}
			if err := clients.Wait(); err != nil {
				t.Fatal(err)
			}
			labtest.Eventually(t, "the connections to close", func() bool { return m.status().Connections == 0 })
			time.Sleep(sized(0, 11*time.Second)) // memory goes back after two quiet ticks
		}
		warmUp, calls := sized(200, 10_000), sized(1000, 200_000)
		load(warmUp)
		m.wantTotal(warmUp)
		goroutines, memory := m.status().Runtime.Goroutines, residentKB(t, pid)
		files, readers := openFiles(pid)
		load(calls)
		m.wantTotal(warmUp + calls)
		labtest.Eventually(t, "the goroutines to be back", func() bool { return m.status().Runtime.Goroutines <= goroutines })
		labtest.Eventually(t, "the descriptors to be back", func() bool {
			const ownReaders = 3 // the budgets, the warnings and the check at the start
			now, database := openFiles(pid)
			t.Logf("%d descriptors, and %d of the database; before, %d and %d", now, database, files, readers)
			return now <= files && database <= readers+ownReaders
		})
		after := residentKB(t, pid)
		t.Logf("%d goroutines, %d descriptors; %d KB before %d calls and %d KB after", goroutines, files, memory, calls, after)
		if measuresMemory() && after > memory+4096 {
			t.Error("memory has grown")
		}
	})
}

func TestSlowReaderAndSilentStream(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		l, _ := m.upForLoad()
		// This one is far longer than the buffers on its way, and is not read.
		slow, errSlow := begin(l.transport(false), "slow", lab.Script{Events: sized(30_000, 300_000)})
		silent, errSilent := begin(l.transport(true), "silent", lab.Script{Stall: "hold"})
		other := l.transport(false)
		for range 20 {
			if err := readToEnd(begin(other, "other", lab.Script{})); err != nil {
				t.Fatal(err)
			}
		}
		time.Sleep(sized(time.Second, 15*time.Minute))
		close(m.Latch("hold"))
		if err := errors.Join(readToEnd(slow, errSlow), readToEnd(silent, errSilent)); err != nil {
			t.Fatal(err)
		}
		m.wantTotal(22)
	})
}

// allStored reports whether each call has a record or a snapshot. It reads the
// database itself, since a command would first have the daemon flush.
func allStored(t *testing.T, calls map[string]store.Usage) bool {
	db, missing := store.NewReader("/var/lib/hmeter/data/hmeter.db"), maps.Clone(calls)
	snapshots, err := db.InFlight(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range snapshots {
		if missing[r.UserAgent] == store.Partial {
			delete(missing, r.UserAgent)
		}
	}
	for _, r := range storetest.All(t, db) {
		delete(missing, r.UserAgent)
	}
	return len(missing) == 0
}

func TestKillUnderLoad(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		random := rand.New(rand.NewPCG(1, 1))
		want := map[string]store.Usage{}
		for round := range sized(2, 100) {
			l, pid := m.upForLoad()
			held := fmt.Sprint("held-", round)
			stream, err := begin(l.transport(round%2 == 0), held, lab.Script{Stall: "never"})
			if err != nil {
				t.Fatal(err)
			}
			began := time.Now()
			var ended sync.Map
			var clients sync.WaitGroup
			for worker := range 4 {
				clients.Go(func() {
					transport := l.transport(worker%2 == 0)
					for n := range 5000 {
						label := fmt.Sprint(round, "-", worker, "-", n)
						if readToEnd(begin(transport, label, lab.Script{Pause: time.Millisecond})) != nil {
							return
						}
						ended.Store(label, time.Now())
					}
				})
			}
			// promise notes the calls that must survive a kill at that time.
			promise := func(killed time.Time) {
				for label, at := range ended.Range {
					if killed.Sub(at.(time.Time)) >= 500*time.Millisecond {
						want[label.(string)] = store.Reported
					}
				}
				if killed.Sub(began) >= time.Second {
					want[held] = store.Partial
				}
			}
			time.Sleep(time.Duration(random.Int64N(int64(1500 * time.Millisecond))))
			// The soak has the machine to itself, and holds the daemon to the times.
			// A quick run gives it as long as it needs, but never asks it to write.
			killed := time.Now()
			if !labtest.Soak {
				labtest.Eventually(t, "a call to end", func() bool {
					_, ok := ended.Load(fmt.Sprint(round, "-0-0"))
					return ok
				})
				promise(time.Now().Add(time.Second)) // all that have ended, and the held one
				labtest.Eventually(t, "the daemon to write the calls", func() bool { return allStored(t, want) })
			}
			m.kill(pid, syscall.SIGKILL)
			clients.Wait()
			stream.Close()
			m.awaitExit(pid)
			if labtest.Soak {
				promise(killed)
			}
		}
		seen := map[string]bool{}
		for _, r := range m.exported() {
			if usage, ok := want[r.UserAgent]; seen[r.UserAgent] || ok && r.Usage != usage {
				t.Errorf("doubled, or not %s: %+v", usage, r)
			}
			seen[r.UserAgent] = true
		}
		for label := range want {
			if !seen[label] {
				t.Errorf("call %s is lost", label)
			}
		}
		t.Logf("%d records, of which %d were promised", len(seen), len(want))
		if got := m.sqlite("PRAGMA integrity_check"); got != "ok" {
			t.Error(got)
		}
	})
}
