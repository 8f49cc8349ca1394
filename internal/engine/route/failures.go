package route

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/files"
)

// A failure keeps connections from being terminated for a while. That is short at
// first, as it may be chance, and longer each time that it comes back.
const (
	shortestPause = 10 * time.Minute
	pauseGrowth   = 12
	longestPause  = 30 * 24 * time.Hour
	maxFailures   = 1024
)

// missingFeatures are the words of crypto/tls for what the relay will never do:
// renegotiation, and a client certificate after the handshake.
var missingFeatures = []string{"no renegotiation", "unexpected handshake message", "certificate required"}

// failures are the servers, and the clients with a server, that the relay could not serve.
type failures struct {
	file string
	now  func() time.Time

	mu    sync.Mutex // guards known, and the file
	known map[string]failure
}

type failure struct {
	How   string        `json:"how"`
	Pause time.Duration `json:"pause"`
	Until time.Time     `json:"until"`
}

func loadFailures(file string, now func() time.Time) *failures {
	f := &failures{file: file, now: now}
	text, _ := os.ReadFile(file)
	if json.Unmarshal(text, &f.known) != nil || f.known == nil { // they are learnt again
		f.known = map[string]failure{}
	}
	return f
}

// failureKey takes "" for every client.
func failureKey(client, host string, port uint16) string {
	return fmt.Sprintf("%s:%d %s", host, port, client)
}

func (f *failures) note(client, host string, port uint16, how string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	now, key := f.now(), failureKey(client, host, port)
	maps.DeleteFunc(f.known, func(_ string, old failure) bool {
		return now.After(old.Until.Add(pauseGrowth*old.Pause)) || len(f.known) >= maxFailures
	})
	pause := f.known[key].Pause
	if now.After(f.known[key].Until) { // else it was open since before the last one
		pause = min(max(pauseGrowth*pause, shortestPause), longestPause)
	}
	if slices.ContainsFunc(missingFeatures, func(words string) bool { return strings.Contains(how, words) }) {
		pause = longestPause
	}
	f.known[key] = failure{how, pause, now.Add(pause)}
	text, err := json.Marshal(f.known)
	if err != nil {
		return err
	}
	return files.WriteAtomic(f.file, text, 0o600)
}

// between returns how the relay has failed between a client and a server, or "".
func (f *failures) between(client, host string, port uint16) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, who := range []string{"", client} {
		if old, ok := f.known[failureKey(who, host, port)]; ok && f.now().Before(old.Until) {
			return old.How
		}
	}
	return ""
}
