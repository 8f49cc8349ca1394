package recording

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/base/sqlite"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
	"github.com/hmeter/hmeter/store"
)

// A rig records the connections that are played to it. Its calls are numbered from 0.
type rig struct {
	*Recorder
	t     testing.TB
	calls int
}

func newRig(t testing.TB, settings string) *rig {
	p := paths.Paths{Data: t.TempDir()}
	cfg, err := config.Parse([]byte("[record]\n" + settings))
	if err == nil {
		err = os.Mkdir(p.Private(), 0o700)
	}
	if err != nil {
		t.Fatal(err)
	}
	return &rig{Recorder: NewRecorder(p, &cfg.Record), t: t}
}

func record(n int) *store.Record {
	return &store.Record{ID: strconv.Itoa(n), Time: time.Date(2020, 1, 1, 0, 0, n, 0, time.UTC)}
}

func (r *rig) Begin(req *wire.Request) wire.Exchange {
	r.calls++
	if recording := r.Start(record(r.calls-1), "https://"+req.Host, req); recording != nil {
		return recording
	}
	return nil
}

func (r *rig) Unreadable(err error) { r.t.Fatal(err) }

// flush stores all, and starts a new recorder.
func (r *rig) flush() Health {
	r.Close()
	if left, want := r.pool.left.Load(), newBufferPool(r.config).left.Load(); left != want {
		r.t.Errorf("%d bytes were not given back", want-left)
	}
	health := r.Health()
	r.Recorder = NewRecorder(r.paths, r.config)
	return health
}

func (r *rig) load(n int) *Call {
	reader := NewReader(r.paths)
	defer reader.Close()
	call, err := reader.Load(record(n))
	if err != nil {
		r.t.Fatal(err)
	}
	return call
}

func header(pairs ...string) (h wire.Header) {
	for i := 0; i < len(pairs); i += 2 {
		h = append(h, wire.Field{Name: pairs[i], Value: pairs[i+1]})
	}
	return h
}

func noise(r *rand.Rand, alphabet string, n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = alphabet[r.IntN(len(alphabet))]
	}
	return string(b)
}

const alnum = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

func TestCallIsStoredCompressedAndReadBack(t *testing.T) {
	r := newRig(t, `exclude = ["/private"]`)
	defer func() { r.Close() }()
	prompt := []byte(`{"prompt":"` + strings.Repeat("all work and no play ", 100_000) + `"}`)
	wiretest.HTTP2(wiretest.Call{
		Target: "/v1/x?beta=true", RequestHeader: header("content-encoding", "zstd", "x-odd", "\xff é"), RequestBody: prompt,
		ResponseHeader: header("content-type", "text/event-stream"), ResponseBody: [][]byte{[]byte("data: a\n"), []byte("\ndata: b\n\n")},
	}, wiretest.Call{Target: "/private"}).Play(r)
	wiretest.WebSocket(wiretest.Call{}, true, wiretest.Write{From: wire.Client, Data: []byte("a\nb")}, wiretest.Write{From: wire.Server}).Play(r)
	if h := r.flush(); h != (Health{}) {
		t.Errorf("health = %+v", h)
	}
	c := r.load(0)
	q, events := c.Request, c.Response.Events()
	if q.URL != "https://api.example.com/v1/x?beta=true" || q.Header.Get("x-odd") != "\xff é" || !bytes.Equal(q.Body, prompt) {
		t.Errorf("request: %s %v, %d bytes", q.URL, q.Header, len(q.Body))
	}
	if c.Response.Status != 200 || len(events) != 2 || string(events[1].Data) != "b" {
		t.Errorf("response: %+v", c.Response)
	}
	if r.load(1) != nil {
		t.Error("an excluded URL was recorded")
	}
	c = r.load(2)
	if sent := c.Request.Events(); len(sent) != 1 || string(sent[0].Data) != "a\nb" || len(c.Response.Events()) != 1 {
		t.Errorf("WebSocket: %+v", c)
	}
	if size := r.size(); size > 300<<10 {
		t.Errorf("2 MB of one sentence take %d bytes", size)
	}
}

func (r *rig) size() int64 {
	info, err := os.Stat(File(r.paths))
	if err != nil {
		r.t.Fatal(err)
	}
	return info.Size()
}

func TestCapDropsTheOldest(t *testing.T) {
	r := newRig(t, `max_size = "2MB"`)
	defer func() { r.Close() }()
	random := rand.New(rand.NewPCG(1, 2))
	const calls = 60
	for i := range calls {
		wiretest.HTTP1(wiretest.Call{RequestBody: []byte(noise(random, alnum+" ,;", 100_000))}).Play(r)
		if i%7 == 0 {
			r.flush()
		}
	}
	r.flush()
	first := 0
	for r.load(first) == nil {
		first++
	}
	for i := first; i < calls; i++ {
		if c := r.load(i); c == nil || c.Response.Status != 200 {
			t.Fatalf("call %d is missing, though call %d is kept", i, first)
		}
	}
	if kept := calls - first; kept < 12 || r.size() > 2<<20 {
		t.Errorf("%d calls are kept, in %d bytes", kept, r.size())
	}

	if err := Prune(r.paths, record(calls-1).Time); err != nil {
		t.Fatal(err)
	}
	if r.load(calls-2) != nil || r.load(calls-1) == nil || r.size() > 300<<10 {
		t.Errorf("pruning left %d bytes, or the wrong calls", r.size())
	}
	if err := Delete(r.paths, []string{"none", record(calls - 1).ID}); err != nil || r.load(calls-1) != nil {
		t.Errorf("a deleted call is kept: %v", err)
	}
}

func TestLongBodyIsCut(t *testing.T) {
	r := newRig(t, `max_body = "5KB"`)
	defer func() { r.Close() }()
	wiretest.HTTP1(wiretest.Call{RequestBody: make([]byte, 100_000)}).Split(rand.New(rand.NewPCG(1, 1)), 3000).Play(r)
	h := r.flush()
	if q := r.load(0).Request; len(q.Body) != 5120 || q.Omitted != 100_000-5120 || h.Cut != 1 {
		t.Errorf("%d bytes kept, %d omitted, health %+v", len(q.Body), q.Omitted, h)
	}
}

func TestOpenCallsShareBoundedMemory(t *testing.T) {
	r := newRig(t, "")
	defer func() { r.Close() }()
	body := make([]byte, 1<<20)
	var open []*Recording
	held := 0
	for i := range 100 {
		recording := r.Start(record(i), "https://h", &wire.Request{Target: "/"})
		recording.RequestBody(body)
		open, held = append(open, recording), held+cap(recording.sides[wire.Client].Body)
	}
	for _, recording := range open {
		recording.End(time.Time{}, nil)
	}
	if h := r.flush(); held > 24<<20 || h.Cut+h.Lost < 76 {
		t.Errorf("%d bytes held, health %+v", held, h)
	}
}

func TestDamagedRemovedAndNewerDatabases(t *testing.T) {
	r := newRig(t, "")
	defer func() { r.Close() }()
	call := func() Health {
		wiretest.HTTP1(wiretest.Call{}).Play(r)
		return r.flush()
	}
	if err := os.WriteFile(File(r.paths), bytes.Repeat([]byte("junk"), 2000), 0o644); err != nil {
		t.Fatal(err)
	}
	h := call()
	if aside, _ := filepath.Glob(File(r.paths) + ".damaged-*"); h.Lost == 0 || len(aside) != 1 {
		t.Errorf("health %+v, set aside %v", h, aside)
	}
	call()
	if r.load(1) == nil {
		t.Error("recording did not recover")
	}

	w := NewWriter(r.paths, r.config)
	defer w.Close()
	for range 2 {
		if err := w.Write(func(func(*Piece) bool) {}); err != nil {
			t.Fatal(err)
		}
		if err := os.Remove(File(r.paths)); err != nil {
			t.Fatalf("a removed database was not made again: %v", err)
		}
	}

	call()
	db, err := sqlite.Writer(File(r.paths))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	if _, err := db.Exec("PRAGMA user_version = 9"); err != nil {
		t.Fatal(err)
	}
	if _, err := NewReader(r.paths).Load(record(2)); err == nil || !strings.Contains(call().Problem, "newer hmeter") {
		t.Errorf("a newer schema was accepted: %v", err)
	}
}

func TestFilterSearchesRecordings(t *testing.T) {
	r := newRig(t, "")
	defer func() { r.Close() }()
	wiretest.HTTP1(wiretest.Call{Target: "/?q=1", RequestHeader: header("x-a", "b"), RequestBody: []byte("needle")}, wiretest.Call{}).Play(r)
	r.flush()
	f, err := OpenFilter(r.paths, []string{"~u", "q=1", "~hq", "x-a: b", "~bq", "needle"})
	g, _ := OpenFilter(r.paths, []string{"!~b needle"})
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	defer g.Close()
	for n := range 3 {
		first, err1 := f.Match(record(n))
		others, err2 := g.Match(record(n))
		if first != (n == 0) || others == first || err1 != nil || err2 != nil {
			t.Errorf("call %d: %v, %v, %v, %v", n, first, others, err1, err2)
		}
	}
	if f.Note() != "" || !strings.Contains(g.Note(), "(1)") {
		t.Errorf("notes: %q, %q", f.Note(), g.Note())
	}
}

// BenchmarkRecord masks, compresses and stores calls of a 100 KB request and 200
// events, or of 2 KB and 5, with the cap in force.
func BenchmarkRecord(b *testing.B) {
	source, err := os.ReadFile("writer.go")
	if err != nil {
		b.Fatal(err)
	}
	random, words := rand.New(rand.NewPCG(1, 1)), strings.Fields(string(source))
	for _, size := range []struct{ prompt, events int }{{100_000, 200}, {2000, 5}} {
		var prompt []byte
		for len(prompt) < size.prompt {
			prompt = append(append(prompt, words[random.IntN(len(words))]...), ' ')
		}
		c := wiretest.Call{RequestHeader: header("x-api-key", "sk-ant-"+noise(random, alnum, 90)), RequestBody: fmt.Appendf(nil, `{"messages":[{"content":%q}]}`, prompt)}
		for range size.events {
			c.ResponseBody = append(c.ResponseBody, fmt.Appendf(nil, "event: content_block_delta\ndata: {\"type\":\"content_block_delta\",\"index\":0,\"delta\":{\"type\":\"text_delta\",\"text\":%q}}\n\n", words[random.IntN(len(words))]+" "))
		}
		script := wiretest.HTTP1(c)
		b.Run(fmt.Sprintf("%dKB", size.prompt/1000), func(b *testing.B) {
			r := newRig(b, `max_size = "50MB"`)
			for range b.N {
				for script.Play(r); r.pool.left.Load() < 4<<20; {
					time.Sleep(time.Millisecond)
				}
			}
			r.Close()
			if r.Health() != (Health{}) {
				b.Fatal(r.Health())
			}
		})
	}
}
