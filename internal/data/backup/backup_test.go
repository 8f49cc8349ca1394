package backup

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/budget"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/edit"
	"github.com/hmeter/hmeter/internal/data/ledger"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func fresh(t *testing.T) paths.Paths {
	dir := t.TempDir()
	return paths.Paths{Data: dir + "/d", Config: dir + "/config.toml"}
}

var noon = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

// used returns a data folder with some of everything, whose writer is still capturing.
func used(t *testing.T, records int) (paths.Paths, *edit.Env) {
	p := fresh(t)
	check(t, os.MkdirAll(p.Private(), 0o700))
	env := &edit.Env{Paths: p, Store: storetest.Open(t, p.DB())}
	for i := range records {
		at := noon.Add(time.Duration(i) * time.Minute)
		env.Store.Put(store.Record{
			ID: fmt.Sprint("call", i), Time: at, Usage: store.Reported, Billing: store.API, Cost: new(money.USD(i)), Detail: []byte(`{"a":1}`),
			Tokens: store.Tokens{Input: int64(i)}, Origin: store.Origin{Project: "acme"}, Quotas: []store.Quota{{Window: "5h", UsedPercent: 1.5}},
		})
	}
	env.Store.PutGap(store.Gap{Reason: "rejected", Connections: 3, First: noon})
	env.Store.SetCapturing(true)
	setBudget(t, env, 5)
	w := recording.NewWriter(p, new(config.Record))
	check(t, env.Store.Flush(t.Context()), env.Store.SetCursor("team", 7),
		w.Write(slices.Values([]*recording.Piece{{ID: "call0", Time: noon, Head: []byte("head"), Body: bytes.Repeat([]byte("b"), 2*maxItemLine)}})), w.Close(),
		os.WriteFile(p.Repositories(), []byte("\n"+`{"path":"/src/b/api","name":"b/api"}`), 0o644),
		os.WriteFile(p.Config, []byte("# hunter2\n[store]\nretention = '100y'\n[alerts]\nwebhook = 'https://hooks.test/hunter2'\n"), 0o644))
	return p, env
}

func setBudget(t *testing.T, env *edit.Env, dollars money.USD) {
	must(budget.Set.Do(t.Context(), env, budget.Budget{Per: budget.Month, Limit: dollars * money.Dollar}))
}

func backUp(t *testing.T, p paths.Paths) []byte {
	var file bytes.Buffer
	must(Write(t.Context(), p, &file))
	return file.Bytes()
}

func restore(t *testing.T, p paths.Paths, backup []byte, overwrite bool) (Restored, error) {
	name := filepath.Join(t.TempDir(), "backup")
	check(t, os.WriteFile(name, backup, 0o600))
	file := must(os.Open(name))
	defer file.Close()
	return Restore(t.Context(), p, file, overwrite)
}

func unpack(backup []byte) string {
	return string(must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(backup))))))
}

func pack(text string) []byte {
	var file bytes.Buffer
	w := must(gzip.NewWriterLevel(&file, gzip.BestSpeed))
	must(io.WriteString(w, text))
	w.Close()
	return file.Bytes()
}

func TestAFreshMachineGetsEverything(t *testing.T) {
	const records = batchEntries + 10
	from, env := used(t, records)
	w := recording.NewWriter(from, new(config.Record)) // for a call that begins during the backup
	check(t, w.Write(slices.Values([]*recording.Piece{{ID: "later", Time: time.Now().AddDate(1, 0, 0), Head: []byte("h"), Body: []byte("b")}})), w.Close())
	backup, to := backUp(t, from), fresh(t)
	if text := unpack(backup); strings.Contains(text, "hunter2") || strings.Contains(text, "cursor/") {
		t.Error("the backup has a secret or a cursor")
	}
	all := Counts{Records: records, Budgets: 1, Gaps: 1, Recordings: 1}
	for _, added := range []Counts{all, {}} {
		if r := must(restore(t, to, backup, false)); r.Held != all || r.Added != added || len(r.Notes) != 1 {
			t.Errorf("want %v added, got %+v", added, r)
		}
	}
	state := func(p paths.Paths) []any {
		r, ctx := store.NewReader(p.DB()), t.Context()
		list := []any{
			storetest.All(t, r), must(r.Gaps(ctx, query.Filter{})), must(budget.Load(ctx, r)), must(r.Quotas(ctx)),
			must(r.Coverage(ctx, period.Period{}, time.Now())).Began, must(readRepositories(p)),
		}
		check(t, recording.Dump(p, noon, func(piece *recording.Piece) error {
			list = append(list, piece)
			return nil
		}))
		return list
	}
	if !reflect.DeepEqual(state(from), state(to)) {
		t.Error("the restored folder differs")
	}
	if _, err := os.Stat(to.Config); err == nil || !strings.Contains(string(must(os.ReadFile(configCopy(to)))), "100y") {
		t.Error("the config must be offered, and not put in force")
	}
	// On the machine itself, capture stays on.
	if r := must(restore(t, from, backup, false)); r.Added != (Counts{}) || len(r.Notes) > 0 || !must(env.Store.Coverage(t.Context(), period.Period{}, time.Now())).On {
		t.Errorf("on the same machine: %+v", r)
	}
}

func TestLaterChangesStayUnlessOverwritten(t *testing.T) {
	p, env := used(t, 3)
	backup := backUp(t, p)
	setBudget(t, env, 9)
	must(ledger.Retag.Do(t.Context(), env, ledger.Move{To: "beta"}))
	env.Store.Put(store.Record{ID: "later", Time: noon.Add(time.Hour)})
	env.Store.PutGap(store.Gap{Reason: "rejected", First: noon.Add(time.Second)})
	check(t, env.Store.Flush(t.Context()))
	for _, step := range []struct {
		overwrite     bool
		says, project string
		dollars       money.USD
	}{{false, "kept as they are", "beta", 9}, {true, "Replaced", "acme", 5}} {
		said := strings.Join(must(restore(t, p, backup, step.overwrite)).Notes, "\n")
		records, budgets := storetest.All(t, env.Store.Reader), must(budget.Load(t.Context(), env.Store.Reader))
		if !strings.Contains(said, step.says) || !strings.Contains(said, "the overall monthly budget, 3 records") {
			t.Errorf("it said %q", said)
		}
		gaps := must(env.Store.CountGaps(t.Context(), query.Filter{}))
		if len(records) != 4 || records[0].Project != step.project || budgets[0].Limit != step.dollars*money.Dollar || gaps != 4 {
			t.Errorf("%+v: %d gaps, %+v, %+v", step, gaps, budgets, records)
		}
	}
}

func TestSinksTakeARestoreForNeitherCallsNorCorrections(t *testing.T) {
	from, env := used(t, 2)
	must(ledger.Retag.Do(t.Context(), env, ledger.Move{Filter: query.Filter{Period: period.Period{Until: noon.Add(time.Second)}}, To: "beta"}))
	to, own := used(t, 0)
	cursor := sink.CursorAt(must(own.Store.Mark()))
	must(restore(t, to, backUp(t, from), false))
	revisions := func(r *store.Reader, after int64) (list []int64) {
		for _, c := range must(r.Changes(t.Context(), after, 10)) {
			list = append(list, c.Revision())
		}
		return list
	}
	want := revisions(env.Store.Reader, 0)
	if got := revisions(own.Store.Reader, cursor.Seq); !slices.Equal(got, want) || want[0] != 0 || want[1] == 0 {
		t.Errorf("the revisions were %v, and are %v", want, got)
	}
	must(ledger.Retag.Do(t.Context(), own, ledger.Move{To: "gamma"}))
	if got := revisions(own.Store.Reader, cursor.Seq); slices.Min(got) <= want[1] {
		t.Errorf("after a correction they are %v", got)
	}
	if calls, _, err := cursor.Next(t.Context(), own.Store.Reader, 10); len(calls) > 0 || err != nil {
		t.Errorf("%d new calls, %v", len(calls), err)
	}
}

func TestDroppedRecordingsAreTold(t *testing.T) {
	from, _ := used(t, 1)
	to := fresh(t)
	check(t, os.WriteFile(to.Config, []byte("[record]\nmax_size = '1MB'\n[store]\nretention = '1d'\n"), 0o644))
	said := strings.Join(must(restore(t, to, backUp(t, from), false)).Notes, "\n")
	if !strings.Contains(said, "max_size") || !strings.Contains(said, "older than 1d") {
		t.Errorf("it said %q", said)
	}
}

func TestABadFileChangesNothing(t *testing.T) {
	from, _ := used(t, 10)
	check(t, os.Remove(recording.File(from)))
	good := backUp(t, from)
	const end = `{"end":true}` + "\n"
	text := strings.TrimSuffix(unpack(good), end)
	with := func(line string) []byte { return pack(text + line + "\n" + end) }
	record := func(fields string) string {
		return `{"record":{"id":"x","time":"2026-01-01T00:00:00Z",` + fields + `}}`
	}
	flipped := bytes.Clone(good)
	flipped[len(flipped)-6] ^= 1
	for name, c := range map[string]struct {
		file []byte
		says string
	}{
		"empty":                {nil, "not a file that"},
		"a database":           {must(os.ReadFile(from.DB())), "not a file that"},
		"an export":            {pack(`{"id":"x"}`), "hmeter import"},
		"newer":                {pack(`{"hmeter_backup":2,"made":7}`), "upgrade hmeter"},
		"half":                 {good[:len(good)/2], "cut short"},
		"all but a byte":       {good[:len(good)-1], "cut short"},
		"no end":               {pack(text), "cut short"},
		"wrong checksum":       {flipped, "damaged"},
		"two in one":           {slices.Concat(good, good), "after its end"},
		"unknown kind":         {with(`{"file":"../keys/ca.key"}`), "known kind"},
		"past the first batch": {with(strings.Repeat(`{"lost":1}`+"\n", batchEntries) + "{"), "damaged"},
		"negative cost":        {with(record(`"cost_usd":-1`)), "cannot be right"},
		"overflow":             {with(record(`"cost_usd":99000000`) + "\n" + record(`"cost_usd":99000000`)), "totals"},
		"long record":          {with(record(`"path":"` + strings.Repeat("x", maxItemLine) + `"`)), "limit of 1 MB"},
		"endless line":         {with(strings.Repeat(" ", maxLine)), "limit of 56 MB"},
		"deep":                 {with(record(`"detail":` + strings.Repeat("[", 20000))), "damaged"},
		"broken budget":        {with(`{"setting":{"key":"budget/day/","value":"{}"}}`), "budget"},
		"a cursor":             {with(`{"setting":{"key":"cursor/team","value":"99"}}`), "cannot be right"},
		"a file to read":       {with(`{"setting":{"key":"salvage/../../x","value":"0"}}`), "cannot be right"},
		"broken prices":        {with(`{"prices":"x"}`), "price table"},
		"a hook, for root":     {with(`{"config":"[[hook]]\ncommand = ['/bin/true']"}`), "damaged"},
	} {
		to := fresh(t)
		if _, err := restore(t, to, c.file, true); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := os.Stat(to.Data); err == nil {
			t.Errorf("%s: the data folder was made", name)
		}
	}
}

func TestOnlyABackupIsReplaced(t *testing.T) {
	p, _ := used(t, 1)
	dir := t.TempDir()
	check(t, os.WriteFile(dir+"/notes", []byte("mine"), 0o644), os.Symlink("notes", dir+"/link"))
	for _, name := range []string{"backup", "backup", "notes", "link", "."} {
		if _, err := WriteFile(t.Context(), p, filepath.Join(dir, name)); (err == nil) != (name == "backup") {
			t.Errorf("%s: %v", name, err)
		}
	}
	good := must(os.ReadFile(dir + "/backup"))
	if _, err := WriteFile(t.Context(), fresh(t), dir+"/backup"); err == nil || !bytes.Equal(good, must(os.ReadFile(dir+"/backup"))) {
		t.Errorf("from a folder without records: %v", err)
	}
	if mode, left := must(os.Stat(dir+"/backup")).Mode(), must(os.ReadDir(dir)); mode != 0o600 || len(left) != 3 {
		t.Errorf("the mode is %v, and the folder has %v", mode, left)
	}
}
