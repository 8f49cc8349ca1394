package trace

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/tidwall/gjson"
	"golang.org/x/text/encoding/unicode"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/store"
)

// A folder is a data folder without a daemon.
type folder struct {
	t testing.TB
	Options
	bad []string
}

func newFolder(t testing.TB) *folder {
	dir := t.TempDir()
	f := &folder{t: t}
	f.Options = Options{Paths: paths.Paths{Data: dir, Config: filepath.Join(dir, "none")}, Config: &config.Config{}, Prices: price.New(nil),
		Bad: func(err error) { f.bad = append(f.bad, err.Error()) }}
	return f
}

func (f *folder) load(text string) *Result {
	f.t.Helper()
	result, err := Import(f.t.Context(), strings.NewReader(text), f.Options)
	if err != nil {
		f.t.Fatal(err)
	}
	return result
}

func (f *folder) exporter() *Export {
	r := recording.NewReader(f.Paths)
	f.t.Cleanup(func() { r.Close() })
	return &Export{Records: store.NewReader(f.Paths.DB()).Records(f.t.Context(), query.Filter{}), Recordings: r}
}

func (f *folder) export(format Format) string {
	f.t.Helper()
	var out strings.Builder
	if err := f.exporter().Write(&out, format); err != nil {
		f.t.Fatal(err)
	}
	return out.String()
}

func (f *folder) records() []store.Record { return storetest.All(f.t, store.NewReader(f.Paths.DB())) }

// ledger gives what metering decided about each record.
func (f *folder) ledger() (lines []string) {
	for _, r := range f.records() {
		cost := "unpriced"
		if r.Cost != nil {
			cost = r.Cost.Decimal()
		}
		lines = append(lines, fmt.Sprintf("%s %s %d/%d/%d %s %s %s %dms", r.Time.Format("15:04:05.000"), r.Model, r.Input, r.CacheRead, r.Output, r.Usage, cost, r.Billing, r.DurationMS))
	}
	return lines
}

func readFile(t testing.TB, name string) string {
	b, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(b)
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Fatalf("%s (-want +got):\n%.3000s", what, diff)
	}
}

// The costs are at list prices: $3, $0.30 and $15, and $0.15 and $0.60, for a million tokens.
var inspectorLedger = []string{
	"09:00:00.250 claude-sonnet-4-5 1000/10000/200 reported 0.009 plan 1000ms",
	"09:00:01.000 gpt-4o-mini 2000/0/500 reported 0.0006 api 400ms",
	"09:00:02.000 claude-sonnet-4-5 0/0/0 partial unpriced api 0ms",
}

func TestInspectorTrace(t *testing.T) {
	text := readFile(t, "testdata/inspector.jsonl")
	f := newFolder(t)
	f.DryRun, f.Record = true, true
	var stats strings.Builder
	if err := f.load(text).Write(&stats, true); err != nil || !strings.Contains(stats.String(), "$0.0006, and $0.0090 on a plan, and 1 unpriced") {
		t.Errorf("%v\n%s", err, &stats)
	}
	if files, _ := os.ReadDir(f.Paths.Data); len(files) > 0 {
		t.Errorf("a dry run wrote %v", files)
	}

	f.DryRun, f.Record, f.Project = false, false, "acme"
	same(t, "added", []int{f.load(text).Added, f.load(text).Added}, []int{3, 0})
	same(t, "records", f.ledger(), inspectorLedger)
	if r := f.records()[0]; r.Project != "acme" || r.Via != store.ViaImport || r.Key != "" || r.FirstByteMS != 750 || r.Path != "/v1/messages" {
		t.Errorf("record = %+v", r)
	}
	if _, err := os.Stat(recording.File(f.Paths)); err == nil {
		t.Error("bodies were kept unasked")
	}

	f.Record = true
	f.load(text)
	same(t, "merged answers", gjson.Get(f.export(CCIMerged), "..#.[response_text,chunk_count]").Raw, `[["Là-bas.",4],["pong",0],["",0]]`)
	dir := filepath.Join(t.TempDir(), "calls")
	if err := f.exporter().Split(dir); err != nil {
		t.Fatal(err)
	}
	if files, _ := filepath.Glob(dir + "/*.txt"); len(files) != 3 || !strings.Contains(readFile(t, files[0]), "Où est la gare ?\n\n── answer\n  Là-bas.") {
		t.Errorf("split into %v", files)
	}
}

func TestOrdinaryVariationsOfAFile(t *testing.T) {
	text := readFile(t, "testdata/inspector.jsonl")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(z, text)
	z.Close()
	for name, variant := range map[string]string{
		"BOM and CRLF": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n\r\n"), "CR": strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16": utf16, "gzip": zipped.String(), "no last newline": strings.TrimSpace(text),
		"array": "[" + strings.ReplaceAll(strings.TrimSpace(text), "\n", ",") + "]", "indented": strings.ReplaceAll(text, `{"type"`, "{\n  \"type\""),
	} {
		f := newFolder(t)
		f.load(variant)
		same(t, name, append(f.ledger(), f.bad...), inspectorLedger)
	}
}

func entryOf(second int, method, url, request, kind, response, more string) string {
	return fmt.Sprintf(`{"startedDateTime":"2026-03-02T09:00:%02d.5Z","time":80.4,"timings":{"dns":-1,"connect":10,"ssl":5,"wait":20},%s
		"request":{"method":%q,"url":%q,"httpVersion":"h2","headers":[{"name":":path","value":"/"},{"name":"Accept","value":"*/*"}],"postData":{"mimeType":"application/json","text":%q}},
		"response":{"status":%d,"headers":[],"content":{"mimeType":%q,"text":%q}}}`, second, more, method, url, request, map[bool]int{false: 200, true: 101}[more != ""], kind, response)
}

func harOf(entries ...string) string {
	return `{"log":{"version":"1.2","pages":[{"entries":[]}],"entries":[` + strings.Join(entries, ",") + "]}}"
}

const (
	chatURL    = "https://api.openai.com/v1/chat/completions"
	chatAnswer = `{"model":"gpt-4o-mini","usage":{"prompt_tokens":2000,"completion_tokens":500}}`
)

func browserHAR() string {
	var messages []string
	for i, data := range []string{
		`{"type":"response.create","model":"gpt-4o-mini","input":"a"}`, `{"type":"response.completed","response":{"id":"r1","model":"gpt-4o-mini","usage":{"input_tokens":10,"output_tokens":5}}}`,
		`{"type":"response.create","model":"gpt-4o-mini","input":"b"}`, `{"type":"response.completed","response":{"id":"r2","model":"gpt-4o-mini","usage":{"input_tokens":20,"output_tokens":5}}}`,
	} {
		messages = append(messages, fmt.Sprintf(`{"type":%q,"time":177244201%d,"opcode":1,"data":%q}`, []string{"send", "receive"}[i%2], i, data))
	}
	twin := entryOf(1, "POST", chatURL, `{"model":"gpt-4o-mini"}`, "application/json", chatAnswer, "")
	return harOf(
		entryOf(0, "GET", "https://example.com/", "", "text/html", "<p>", ""),
		entryOf(0, "GET", "data:image/png;base64,AA", "", "image/png", "", ""),
		entryOf(0, "POST", "https://chat.example.com/api/messages", `{"text":"private"}`, "application/json", `{"ok":true}`, ""),
		twin, twin,
		entryOf(2, "POST", chatURL, `{"model":"gpt-4o-mini","stream":true}`, "text/event-stream", "", ""),
		entryOf(3, "POST", chatURL, `{"model":"gpt-4o-mini","stream":true}`, "text/event-stream", "data: "+chatAnswer+"\n\ndata: [DONE]\n\n", ""),
		entryOf(4, "GET", "wss://api.openai.com/v1/responses", "", "", "", `"_webSocketMessages":[`+strings.Join(messages, ",")+"],"),
	)
}

func TestHAROfABrowser(t *testing.T) {
	f := newFolder(t)
	f.Record = true
	same(t, "other sites, then added again", []int{f.load(browserHAR()).Foreign, f.load(browserHAR()).Added}, []int{3, 0})
	same(t, "records", append(f.ledger(), f.bad...), []string{
		"09:00:01.500 gpt-4o-mini 2000/0/500 reported 0.0006 api 80ms",
		"09:00:01.500 gpt-4o-mini 2000/0/500 reported 0.0006 api 80ms",
		"09:00:02.500 gpt-4o-mini 0/0/0 missing unpriced api 80ms",
		"09:00:03.500 gpt-4o-mini 2000/0/500 reported 0.0006 api 80ms",
		"09:00:10.000 gpt-4o-mini 10/0/5 reported 0.0000045 api 1000ms",
		"09:00:12.000 gpt-4o-mini 20/0/5 reported 0.000006 api 1000ms",
	})
	same(t, "first byte", f.records()[0].FirstByteMS, 30)
	if strings.Contains(readFile(t, recording.File(f.Paths)), "chat.example.com") {
		t.Error("another site's call was recorded")
	}
}

func TestPricesAreThoseOfTheCallsDate(t *testing.T) {
	// The input of o3 went from $10 to $2 for a million tokens in June 2025.
	entry := entryOf(0, "POST", chatURL, "{}", "application/json", `{"model":"o3","usage":{"prompt_tokens":100000,"completion_tokens":0}}`, "")
	f := newFolder(t)
	f.load(harOf(strings.Replace(entry, "2026-03", "2025-05", 1), entry))
	same(t, "costs", gjson.Get(f.export(JSONL), "..#.cost_usd").Raw, "[1,0.2]")
}

func TestExportThenImportGivesTheSameRecords(t *testing.T) {
	from := newFolder(t)
	from.Record = true
	from.load(browserHAR())
	from.load(readFile(t, "testdata/inspector.jsonl"))
	records := slices.Collect(storetest.Records(storetest.Options{Seed: 1, N: 1500, Until: time.Date(2026, 2, 1, 0, 0, 0, 0, time.UTC), Hostile: true}))
	for i, name := range []string{`'quoted`, `back\n\x1b\`, " -1", "two\nlines\u202e", "a;b,c"} {
		records[i].Project = name
	}
	storetest.Fill(t, storetest.Open(t, from.Paths.DB()), slices.Values(records))
	want := regexp.MustCompile(`"via":"\w+"`).ReplaceAllString(from.export(JSONL), `"via":"import"`)
	for _, format := range Formats {
		text, to := from.export(format), newFolder(t)
		to.Record = true
		same(t, "format", to.load(text).Format, format)
		same(t, string(format), strings.Split(to.export(JSONL)+strings.Join(to.bad, "\n"), "\n"), strings.Split(want, "\n"))
		same(t, "added where it came from", from.load(text).Added, 0)
		if format == HAR || format == CCI {
			const answers = "..#.[request_body,response_text]"
			same(t, "traffic", gjson.Get(to.export(CCIMerged), answers).Raw, gjson.Get(from.export(CCIMerged), answers).Raw)
		}
	}
}

// Another tool may drop the fields that it does not know.
func TestExportedTrafficMetersTheSame(t *testing.T) {
	from := newFolder(t)
	from.Record = true
	from.load(browserHAR())
	for _, format := range []Format{HAR, CCI} {
		to := newFolder(t)
		to.load(strings.ReplaceAll(from.export(format), `hmeter":{"id"`, `other":{"id"`))
		same(t, string(format), append(to.ledger(), to.bad...), from.ledger())
	}
}

func TestCSVIsSafeInASpreadsheet(t *testing.T) {
	f := newFolder(t)
	f.Project = "=cmd()\x1b"
	f.load(browserHAR())
	rows, err := csv.NewReader(strings.NewReader(f.export(CSV))).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	same(t, "project", rows[1][slices.Index(rows[0], "project")], `'=cmd()\x1b`)
	same(t, "an unknown cost", rows[3][slices.Index(rows[0], "cost_usd")], "")
}

func TestBadLinesAreReportedAndTheRestKept(t *testing.T) {
	line := func(old, new string) string {
		return strings.Replace(`{"id":"a","time":"2026-01-01T00:00:00Z","usage":"reported","cost_usd":1,"input_tokens":1,"cache_read_tokens":0,"cache_write_tokens":0,"output_tokens":0}`, old, new, 1)
	}
	f := newFolder(t)
	result := f.load(strings.Join([]string{
		"garbage", line("", ""), "", "[1]", `{"x":1}`, line(`"input_tokens":1`, `"input_tokens":-1`), line(`"input_tokens":1`, `"input_tokens":"many"`),
		line(`"cost_usd":1,`, ""), line(":1,", ":1e6,"), line("2026", "1026"), line("reported", "guessed"), strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000),
		`{"type":"response","request_id":"x"}`, `{"type":"request","id":"x"}`, `{"a":"` + strings.Repeat("x", maxEntrySize) + `"}`, line(`"a"`, `"b"`), line("}", ""),
		line(`"a"`, "\"caf\xe9\""), line(`"output_tokens":0`, `"output_tokens":null`),
	}, "\n"))
	same(t, "added", result.Added, 2)
	same(t, "reports", f.bad, []string{
		"line 1: " + errNotJSON.Error(), "line 4: it is not a JSON object", "line 5: it is neither a record of hmeter's nor a line of a trace",
		"line 6: it has a count that is negative or absurd", `line 7: input_tokens is "many", ` + errNotPlain.Error(), "line 8: the record has no cost_usd",
		"line 9: its cost is not between $0 and $100,000.00", "line 10: its time is not between the years 2000 and 2199",
		"line 11: its usage is not reported, partial, estimated, missing or none", "line 12: " + errNotJSON.Error(),
		"line 13: it answers no request that is open", "line 14: it has no time such as 2026-11-05T14:30:00Z", "line 15: it is longer than 64 MB", "line 17: " + errNotJSON.Error(),
		"line 18: " + errNotUTF8.Error(), "line 19: the record has no output_tokens",
	})

	f = newFolder(t)
	good := entryOf(1, "POST", chatURL, "{}", "application/json", chatAnswer, "")
	text := harOf("{}", good, good)
	same(t, "added of a HAR", f.load(text[:len(text)-50]).Added, 1)
	same(t, "reports", f.bad, []string{"entry 1: it has no time such as 2026-11-05T14:30:00Z", "entry 3: the JSON breaks off here, so the rest of the file is unread"})

	f = newFolder(t)
	const row = "a;2026-01-01 00:00:00Z;Reported;0.5;1;0;0;0\n"
	same(t, "added of a CSV", f.load("Spend\nID;Time;Usage;Cost USD;input_tokens;cache_read_tokens;cache_write_tokens;output_tokens\n"+row+strings.Replace(row, ".", ",", 1)).Added, 1)
	same(t, "reports", f.bad, []string{`line 4: cost_usd is "0,5", ` + errNotPlain.Error()})

	for _, text := range []string{"plain text", "\x00\x01\x02", `{"log":{}}`, `{"other":1}`} {
		if _, err := Import(t.Context(), strings.NewReader(text), f.Options); err == nil || err.Error() != errFormat.Error() {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestStreamWithoutItsRequestIsReportedOnce(t *testing.T) {
	f := newFolder(t)
	f.load(strings.Replace(readFile(t, "testdata/inspector.jsonl"), `"5d1e"`, "?", 1))
	same(t, "records", append(f.ledger(), f.bad...), append(inspectorLedger[1:3:3], "line 1: "+errNotJSON.Error(), "line 3: it answers no request that is open"))
}

func TestRecordAsPandasRewritesIt(t *testing.T) {
	f := newFolder(t)
	f.load(`{"id":"a","time":"2026-01-01 01:00:00+0100","model":"m ","usage":"reported","cost_usd":"0.5","input_tokens":12.0,"cache_read_tokens":0,"cache_write_tokens":0,"output_tokens":"3","error":null}`)
	same(t, "record", append(f.ledger(), f.bad...), []string{"00:00:00.000 m 12/0/3 reported 0.5 api 0ms"})
}

func TestProgress(t *testing.T) {
	var terminal strings.Builder
	p := &Progress{File: bytes.NewReader(make([]byte, 4<<20)), Size: 4 << 20, Terminal: &terminal}
	if _, err := p.Read(make([]byte, 2<<20)); err != nil {
		t.Fatal(err)
	}
	p.Clear()
	same(t, "bar", terminal.String(), "\r"+strings.Repeat("█", 15)+strings.Repeat("░", 15)+"  50%  2 of 4 MB\x1b[K\r\x1b[K")
}

func FuzzImport(f *testing.F) {
	from := newFolder(f)
	from.Record = true
	from.load(readFile(f, "testdata/inspector.jsonl"))
	for _, format := range Formats {
		f.Add(from.export(format))
	}
	f.Add(readFile(f, "testdata/inspector.jsonl"))
	f.Add(browserHAR())
	o := from.Options
	o.DryRun, o.Bad = true, func(error) {}
	f.Fuzz(func(t *testing.T, text string) {
		result, _ := Import(t.Context(), strings.NewReader(text), o)
		if _, err := json.Marshal(result); err != nil || result.Billed < 0 || result.Input < 0 {
			t.Errorf("%v: %+v", err, result)
		}
	})
}
