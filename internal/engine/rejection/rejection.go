// Package rejection remembers which clients did not take to being intercepted
// although they were predicted to, so that they pass from then on. It also tells
// the hellos to which a prediction does not apply.
package rejection

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/base/memo"
)

// A Cause is why a client is passed.
type Cause string

// The causes. The zero Cause is none.
const (
	Alert     Cause = "alert"     // it answered the certificate with a TLS alert
	Silence   Cause = "silence"   // it hung up on the certificate, which may also be chance
	Mismatch  Cause = "mismatch"  // the relay could not serve its TLS settings
	Challenge Cause = "challenge" // the provider's CDN took the relay for a bot
)

const (
	maxPrograms = 2000
	// After this long, a program that hung up once gets a second try.
	silenceLasts = 24 * time.Hour
	// A process that hangs up this often, with less than silenceLasts between,
	// passes however many handshakes it completes: it has several sets of roots.
	mostHangUps = 3
	// longestTurn is how long a handshake waits for the outcome of a first one.
	longestTurn = time.Second
)

// A Client is a process, and the program that it is a run of.
type Client struct {
	Process attribution.ID
	// Program is the same for later runs, also after the executable is replaced.
	Program string
	// Build changes when the executable does. Handshakes of one build say
	// nothing of the next.
	Build string
}

type process struct {
	completed bool
	hangUps   int       // giving up several handshakes at once counts as one
	hungUp    time.Time // when it last did
	recovered bool      // it has completed a handshake since
	failures  int
	cause     Cause
	turn      chan struct{} // full while a first handshake is under way
}

type program struct {
	Cause    Cause     `json:"cause,omitempty"`
	Silences int       `json:"silences,omitempty"`
	Accepted string    `json:"accepted,omitempty"` // the build that has completed a handshake
	Changed  time.Time `json:"changed"`

	// only is the process that completed them, while there is no other.
	only attribution.ID
}

// Memory is safe for concurrent use.
type Memory struct {
	file string
	now  func() time.Time

	saving sync.Mutex // keeps an older state from replacing a newer

	mu        sync.Mutex // guards the rest
	processes *memo.Map[attribution.ID, *process]
	programs  map[string]program
	unsaved   bool
}

// Load returns what was saved in file. The memory is usable even with an error.
func Load(file string, now func() time.Time) (*Memory, error) {
	m := &Memory{file: file, now: now, processes: memo.New[attribution.ID, *process](2048)}
	data, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(data, &m.programs)
	}
	if err != nil || m.programs == nil {
		m.programs = map[string]program{}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return m, fmt.Errorf("read %s: %w", file, err)
	}
	return m, nil
}

func (m *Memory) processOf(c Client) *process {
	return m.processes.Ensure(c.Process, func() *process { return &process{turn: make(chan struct{}, 1)} })
}

// Passes returns why c is not to be intercepted, or "". earlier says that the
// cause lies with an earlier run of its program.
func (m *Memory) Passes(c Client) (cause Cause, earlier bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.processOf(c); p.cause != "" || p.completed {
		return p.cause, false
	}
	known := m.programs[c.Program]
	if known.Cause == Silence && known.Silences == 1 && m.now().Sub(known.Changed) > silenceLasts {
		return "", false
	}
	return known.Cause, known.Cause != ""
}

// Turn is called just before c is shown a certificate. Until c has completed a
// handshake it gets one at a time, so that a rejection does not cost every
// connection that it opened at once. A cause says that c has come to pass meanwhile.
// Call done once the outcome is noted.
func (m *Memory) Turn(c Client) (done func(), passes Cause) {
	m.mu.Lock()
	p := m.processOf(c)
	completed := p.completed
	m.mu.Unlock()
	done = func() {}
	if !completed {
		select {
		case p.turn <- struct{}{}:
			done = func() { <-p.turn }
		case <-time.After(longestTurn):
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	// One hang-up may be chance, which the next handshake shows.
	if p.cause != Silence || p.failures > 1 {
		passes = p.cause
	}
	if passes != "" || p.completed {
		done()
		done = func() {}
	}
	return done, passes
}

// Completed notes a handshake that c has accepted.
func (m *Memory) Completed(c Client) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.processOf(c)
	if p.completed, p.recovered = true, true; p.cause == Silence && p.hangUps < mostHangUps {
		p.cause = "" // that one was given up beside this one
	}
	if p.cause != "" {
		return
	}
	switch known := m.programs[c.Program]; {
	case known.Cause != "" || known.Accepted != c.Build:
		m.set(c, program{Accepted: c.Build, only: c.Process})
	case known.only != c.Process:
		known.only = attribution.ID{}
		m.programs[c.Program] = known
	}
}

// Failed notes a connection, begun at the given time, that went wrong for c. It
// reports whether c passes from now on.
func (m *Memory) Failed(c Client, cause Cause, begun time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.processOf(c)
	p.failures++
	if cause == Silence && p.excuse(begun, m.now()) {
		return p.cause != ""
	}
	again := p.cause != ""
	if p.cause == "" || p.cause == Silence {
		p.cause = cause
	}
	known := m.programs[c.Program]
	// A challenge comes after a handshake, so its own process's do not count.
	accepted := known.Accepted == c.Build && (cause != Challenge || known.only != c.Process)
	if accepted || cause == Silence && (again || known.Cause != "" && m.now().Sub(known.Changed) <= silenceLasts) {
		return true
	}
	if cause == Silence {
		known.Silences++
	}
	m.set(c, program{Cause: cause, Silences: known.Silences})
	return true
}

// excuse notes a hang-up, and reports whether it can be put down to chance. Giving
// up several at once is one act. Giving up the retry as well is no chance.
func (p *process) excuse(begun, now time.Time) bool {
	together, retry := begun.Before(p.hungUp), p.hangUps > 0 && !p.recovered
	if now.Sub(p.hungUp) > silenceLasts {
		p.hangUps = 0
	}
	if !together {
		p.hangUps++
	}
	p.hungUp, p.recovered = now, false
	return p.completed && (together || !retry && p.hangUps < mostHangUps)
}

func (m *Memory) set(c Client, p program) {
	p.Changed = m.now()
	m.programs[c.Program], m.unsaved = p, true
	if len(m.programs) <= maxPrograms {
		return
	}
	// Forgetting a rejection costs a connection, so those go last.
	oldestFirst := slices.SortedFunc(maps.Keys(m.programs), func(a, b string) int {
		x, y := m.programs[a], m.programs[b]
		return cmp.Or(cmp.Compare(min(len(x.Cause), 1), min(len(y.Cause), 1)), x.Changed.Compare(y.Changed))
	})
	for _, name := range oldestFirst[:maxPrograms/4] {
		delete(m.programs, name)
	}
}

// Unsaved reports whether Save has anything to write.
func (m *Memory) Unsaved() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.unsaved
}

// Save writes what is known of programs, if that has changed.
func (m *Memory) Save() error {
	m.saving.Lock()
	defer m.saving.Unlock()
	m.mu.Lock()
	var programs map[string]program
	if m.unsaved {
		programs, m.unsaved = maps.Clone(m.programs), false
	}
	m.mu.Unlock()
	if programs == nil {
		return nil
	}
	data, err := json.Marshal(programs)
	if err != nil {
		return err
	}
	return files.WriteAtomic(m.file, data, 0o600)
}
