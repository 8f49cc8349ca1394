package route

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/hmeter/hmeter/internal/base/files"
)

// How long a failure keeps connections from being terminated. Damage on the network
// and a server's own fault are likely to pass, but a feature of TLS is there to stay.
const (
	chanceLasts  = 10 * time.Minute
	featureLasts = 30 * 24 * time.Hour
	maxFailures  = 1024
)

// failures are the servers, and the programs with a server, that the relay could not serve.
type failures struct {
	file string
	now  func() time.Time

	mu    sync.Mutex // guards known, and the file
	known map[string]failure
}

type failure struct {
	How   string    `json:"how"`
	Until time.Time `json:"until"`
}

func loadFailures(file string, now func() time.Time) *failures {
	f := &failures{file: file, now: now}
	text, _ := os.ReadFile(file)
	if json.Unmarshal(text, &f.known) != nil || f.known == nil { // they are learnt again
		f.known = map[string]failure{}
	}
	return f
}

// failureKey takes "" for every program.
func failureKey(program, host string, port uint16) string {
	return fmt.Sprintf("%s:%d %s", host, port, program)
}

func (f *failures) note(program, host string, port uint16, how string) error {
	lasts := featureLasts
	if strings.Contains(how, "bad record MAC") || strings.Contains(how, "internal error") {
		lasts = chanceLasts
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.known, func(_ string, old failure) bool { return f.now().After(old.Until) || len(f.known) >= maxFailures })
	f.known[failureKey(program, host, port)] = failure{how, f.now().Add(lasts)}
	text, err := json.Marshal(f.known)
	if err != nil {
		return err
	}
	return files.WriteAtomic(f.file, text, 0o600)
}

// between returns how the relay has failed between a program and a server, or "".
func (f *failures) between(program, host string, port uint16) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, who := range []string{"", program} {
		if old, ok := f.known[failureKey(who, host, port)]; ok && f.now().Before(old.Until) {
			return old.How
		}
	}
	return ""
}
