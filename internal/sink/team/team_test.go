package team

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
	"github.com/hmeter/hmeter/internal/sink/team/teamtest"
	"github.com/hmeter/hmeter/store"
)

var until = time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type machine struct {
	config.Share
	paths paths.Paths
	*store.Writer
}

func newMachine(t testing.TB, name string) *machine {
	p := paths.Paths{Data: t.TempDir()}
	return &machine{config.Share{Machine: name}, p, storetest.Open(t, p.DB())}
}

func (m *machine) fill(t testing.TB, seed uint64, n int) *machine {
	storetest.Fill(t, m.Writer, storetest.Records(storetest.Options{Seed: seed, N: n, Until: until, Span: 72 * time.Hour, Hostile: true}))
	return m
}

func (m *machine) syncer(db *DB) *Syncer { return NewSyncer(db, m.paths, sink.NewPolicy(m.Share)) }

func (m *machine) sync(t testing.TB, db *DB) *Syncer {
	t.Helper()
	s := m.syncer(db)
	must(t, s.Send(t.Context(), func(int64) {}))
	return s
}

func connect(t testing.TB, address string) *DB {
	db, err := New(address, "")
	must(t, err)
	t.Cleanup(db.Close)
	return db
}

func sums(t *testing.T, q query.Query, sources ...query.Source) *query.Result {
	t.Helper()
	q.Zone, q.Latency = time.UTC, true
	s := query.NewScan(q)
	for _, src := range sources {
		must(t, src.Scan(t.Context(), s))
	}
	return s.Result()
}

var unpacked = cmp.Transformer("List", query.Rows.List)

// checkEqual compares the team's sums, and its single rows, with the machines'.
func checkEqual(t *testing.T, db *DB, machines ...*machine) {
	t.Helper()
	var locals []query.Source
	for _, m := range machines {
		locals = append(locals, m.Reader)
	}
	ragged := period.Period{Since: until.Add(-50*time.Hour - 433*time.Second), Until: until.Add(-7 * time.Minute)}
	for _, q := range []query.Query{{By: []query.Dim{query.Project, query.User}}, {Filter: query.Filter{Period: ragged}, By: []query.Dim{query.Day, query.Model}}} {
		want, got := sums(t, q, locals...), sums(t, q, db)
		if diff := cmp.Diff(want, got, unpacked); diff != "" || want.Total.Calls == 0 {
			t.Fatalf("by %v, of %d calls (-local +team):\n%.2000s", q.By, want.Total.Calls, diff)
		}
	}
	var calls int64
	var cost string
	must(t, db.pool.QueryRow(t.Context(), "SELECT count(*), sum(cost_usd)::text FROM hmeter.records").Scan(&calls, &cost))
	total := sums(t, query.Query{}, locals...).Total
	if got, _ := money.Parse(cost); calls != total.Calls || got != total.Cost() {
		t.Fatalf("the rows are %d calls for $%s, want %d for $%s", calls, cost, total.Calls, total.Cost().Decimal())
	}
}

func keys(t *testing.T, db *DB, by query.Dim) string {
	var list []string
	for _, row := range sums(t, query.Query{By: []query.Dim{by}}, db).Rows.List() {
		list = append(list, fmt.Sprint(row.Keys[0], ":", row.Calls))
	}
	slices.Sort(list)
	return strings.Join(list, " ")
}

func TestTeam(t *testing.T) {
	server := teamtest.Start(t, false)
	for name, test := range map[string]func(*testing.T, *teamtest.Server, string){
		"TwentyMachinesAndACrash": twentyMachinesAndACrash, "LaterChanges": laterChanges, "Identities": identities,
		"RestoredBackup": restoredBackup, "OddRecords": oddRecords, "Withholding": withholding,
		"OneRepositoryIsOneProject": oneRepositoryIsOneProject, "DocumentedRoles": documentedRoles, "Errors": namedErrors,
		"OlderCopies": olderCopies, "ClonesOfOneName": clonesOfOneName, "ClonesAtOnce": clonesAtOnce, "ThroughPgBouncer": throughPgBouncer,
		"MergedBackups": mergedBackups, "Gaps": gapsAreSynced, "OffTime": offTimeIsSynced, "Upgrade": upgrade,
	} {
		address := server.NewDatabase()
		t.Run(name, func(t *testing.T) { test(t, server, address) })
	}
}

func twentyMachinesAndACrash(t *testing.T, server *teamtest.Server, address string) {
	const each = 250
	var machines []*machine
	for i := range 20 {
		machines = append(machines, newMachine(t, fmt.Sprint("m", i)).fill(t, uint64(i), each))
	}
	var wg sync.WaitGroup
	progress, setbacks := make(chan struct{}), make(chan error, 1)
	for _, m := range append(machines, machines[0]) { // one syncs twice at once
		db := connect(t, address)
		wg.Go(func() {
			s := m.syncer(db)
			for s.batchSize = 40; t.Context().Err() == nil; time.Sleep(250 * time.Millisecond) {
				err := s.Send(t.Context(), func(int64) { progress <- struct{}{} })
				if f, failed := errors.AsType[*failure](err); !failed || !f.transient {
					if err != nil {
						t.Error(err)
					}
					return
				}
				select {
				case setbacks <- err:
				default:
				}
			}
		})
	}
	go func() {
		wg.Wait()
		close(progress)
	}()
	batches := 0
	for range progress {
		batches++
		if batches == 10 || batches == 70 {
			server.Kill()
			server.Restart()
		}
	}
	if len(setbacks) == 0 {
		t.Error("no sync met the crash")
	}
	db := connect(t, address)
	checkEqual(t, db, machines...)
	if got := keys(t, db, query.Machine); strings.Count(got, fmt.Sprint(":", each)) != 20 {
		t.Errorf("by machine: %s", got)
	}
}

func laterChanges(t *testing.T, _ *teamtest.Server, address string) {
	db, m := connect(t, address), newMachine(t, "ana").fill(t, 1, 400)
	call := store.Record{ID: "cut", Time: until.Add(-time.Hour), Usage: store.Partial, Tokens: store.Tokens{Input: 5}}
	m.Put(call)
	must(t, m.Flush(t.Context()))
	if s := m.sync(t, db); s.Sent != 401 || m.sync(t, db).Sent != 0 {
		t.Errorf("sent %d at first, or some again", s.Sent)
	}
	call.Usage, call.Output, call.Cost = store.Reported, 9, new(money.Dollar)
	m.Put(call)
	n, err := m.Update(t.Context(), query.Filter{Where: map[query.Dim][]string{query.Model: {"gpt-5"}}}, func(r *store.Record) bool {
		r.Project, r.Cost = "moved", new(money.USD(123456789012345))
		return true
	})
	if s := m.sync(t, db); err != nil || n == 0 || s.Sent != n+1 {
		t.Errorf("sent %d after %d changes (%v)", s.Sent, n+1, err)
	}
	checkEqual(t, db, m)

	want := storetest.All(t, m.Reader)
	for i := range want {
		r := &want[i]
		r.Detail, r.Quotas, r.Src, r.Dst, r.Machine = nil, nil, "", "", "ana"
	}
	for _, walk := range []func(*testing.T) []store.Record{
		func(t *testing.T) []store.Record { return collect(t, db.Records(t.Context(), query.Filter{})) },
		func(t *testing.T) []store.Record {
			list := collect(t, db.Latest(t.Context(), query.Filter{Where: map[query.Dim][]string{query.Machine: {"ana"}}}))
			slices.Reverse(list)
			return list
		},
	} {
		if diff := cmp.Diff(want, walk(t)); diff != "" {
			t.Errorf("records (-local +team):\n%.2000s", diff)
		}
	}
	if r, err := db.Find(t.Context(), "cut"); err != nil || r.Output != 9 {
		t.Errorf("found %+v, %v", r, err)
	}
	_, err = m.Prune(t.Context(), query.Filter{Period: period.Period{Until: until}})
	must(t, err)
	m.sync(t, db)
	if keys(t, db, query.Machine) != "ana:401" {
		t.Errorf("after pruning: %s", keys(t, db, query.Machine))
	}
}

func collect(t *testing.T, records func(func(*store.Record, error) bool)) (list []store.Record) {
	for r, err := range records {
		must(t, err)
		list = append(list, *r)
	}
	return list
}

func identities(t *testing.T, _ *teamtest.Server, address string) {
	db, ana := connect(t, address), newMachine(t, "ana").fill(t, 1, 50)
	ana.sync(t, db)
	if s := newMachine(t, "importer").fill(t, 1, 50).sync(t, db); s.Sent != 0 || s.Foreign != 50 {
		t.Errorf("of another machine's records, %d were sent and %d foreign", s.Sent, s.Foreign)
	}
	ana.Machine = "renamed"
	_, err := ana.fill(t, 2, 5).Update(t.Context(), query.Filter{}, func(r *store.Record) bool {
		r.Project = "moved"
		return true
	})
	must(t, err)
	ana.sync(t, db)
	checkEqual(t, db, ana)
	if got := keys(t, db, query.Machine); got != "ana:50 renamed:5" {
		t.Errorf("after a new name: %s", got)
	}
	newMachine(t, "ana").fill(t, 3, 7).sync(t, db)
	if got := keys(t, db, query.Machine); got != "ana:57 renamed:5" {
		t.Errorf("after a new local database: %s", got)
	}
}

func restoredBackup(t *testing.T, _ *teamtest.Server, address string) {
	db, image := connect(t, address), paths.Paths{Data: t.TempDir()}
	must(t, os.Mkdir(image.Private(), 0o700))
	w, err := store.OpenWriter(image.DB())
	must(t, err)
	(&machine{Writer: w}).fill(t, 1, 10)
	must(t, w.Close())
	for i, n := range []int{20, 5, 30, 30} { // fewer, more and as many as the one before
		p := paths.Paths{Data: t.TempDir()}
		must(t, os.CopyFS(p.Data, os.DirFS(image.Data)))
		(&machine{config.Share{Machine: "ci"}, p, storetest.Open(t, p.DB())}).fill(t, uint64(10+i), n).sync(t, db)
	}
	if got := keys(t, db, query.Machine); got != "ci:95" {
		t.Errorf("got %s, want ci:95", got)
	}
}

func oddRecords(t *testing.T, _ *teamtest.Server, address string) {
	db, m := connect(t, address), newMachine(t, `o'brien"; --`)
	odd := store.Record{ID: strings.Repeat("é\x00", 3000), Time: time.Unix(-1, 1000), Model: "a\x00b\xff", Status: 1 << 40, Usage: store.Reported}
	odd.Project, odd.Cwd, odd.Cost, odd.CacheSaved = `{"x",NULL}\`, strings.Repeat("日", 1e5), new(money.USD(1<<63-1)), -1
	storetest.Fill(t, m.Writer, slices.Values([]store.Record{odd}))
	m.sync(t, db)
	if got := keys(t, db, query.Model) + keys(t, db, query.Project); got != "a\ufffdb\ufffd:1"+odd.Project+":1" {
		t.Errorf("got %q", got)
	}
	m.WithholdProjects = []string{"*"}
	m.sync(t, db)
	if cmp.Diff(sums(t, query.Query{}), sums(t, query.Query{}, db), unpacked) != "" {
		t.Error("taking the record back leaves something in the sums")
	}
}

func withholding(t *testing.T, _ *teamtest.Server, address string) {
	db, m := connect(t, address), newMachine(t, "ana").fill(t, 1, 600)
	m.sync(t, db)
	if before := keys(t, db, query.Project); !strings.Contains(before, "acme-shop") || !strings.Contains(before, "billing-api") {
		t.Fatalf("nothing to withhold in %s", before)
	}
	m.WithholdPaths, m.WithholdProjects = true, []string{"ACME-*", "git.example.com/*/billing-api"}
	s := m.sync(t, db)
	var left int64
	must(t, db.pool.QueryRow(t.Context(), `SELECT count(*) FROM hmeter.records r WHERE r::text ~ 'acme-shop|billing-api|/home/|/usr/bin'`).Scan(&left))
	if got := keys(t, db, query.Project); left != 0 || s.Withheld == 0 || s.Sent+s.Withheld != 600 || strings.Contains(got, "acme") {
		t.Errorf("%d rows tell too much; sent %d, withheld %d; projects %s", left, s.Sent, s.Withheld, got)
	}
	m.WithholdProjects = nil
	m.sync(t, db)
	checkEqual(t, db, m)
}

func oneRepositoryIsOneProject(t *testing.T, _ *teamtest.Server, address string) {
	db := connect(t, address)
	self, err := attribution.Lookup(os.Getpid())
	must(t, err)
	for i, clone := range []struct{ folder, remote, given string }{
		{"api", "https://ana:token@git.example.com/acme/api.git", ""},
		{"acme-backend", "git@git.example.com:Acme/API", ""},
		{"api", "https://git.example.com/globex/api", ""},
		{"api", "https://git.example.com/acme/api", "retainer"},
	} {
		m, dir := newMachine(t, fmt.Sprint("m", i)), filepath.Join(t.TempDir(), clone.folder)
		must(t, exec.Command("git", "init", "-q", dir).Run())
		must(t, exec.Command("git", "-C", dir, "remote", "add", "origin", clone.remote).Run())
		found := new(config.Config).ProjectFinder(m.paths).Of(self, dir, clone.given)
		rec := store.Record{ID: m.Machine, Time: until, Origin: store.Origin{Project: found.Name, Remote: found.Remote}}
		storetest.Fill(t, m.Writer, slices.Values([]store.Record{rec}))
		m.sync(t, db)
	}
	if got, want := keys(t, db, query.Project), "api:2 globex/api:1 retainer:1"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func as(t *testing.T, address, user, password string) string {
	u, err := url.Parse(address)
	must(t, err)
	u.User = url.UserPassword(user, password)
	return u.String()
}

func documentedRoles(t *testing.T, server *teamtest.Server, address string) {
	page, err := os.ReadFile("../../../docs/team.md")
	must(t, err)
	admin, bo := connect(t, address), newMachine(t, "bo").fill(t, 2, 30)
	bo.sync(t, admin)
	must(t, server.Exec(address, string(regexp.MustCompile("(?s)```sql\n(.*?)```").FindSubmatch(page)[1])))

	own, ana := connect(t, as(t, address, "ana", "change-me")), newMachine(t, "ana").fill(t, 1, 40)
	ana.sync(t, own)
	_, err = ana.Update(t.Context(), query.Filter{}, func(r *store.Record) bool {
		r.Project = "moved"
		return true
	})
	must(t, err)
	ana.sync(t, own)
	must(t, server.Exec(as(t, address, "ana", "change-me"), "DELETE FROM hmeter.records WHERE machine = 'bo'; DELETE FROM hmeter.segments WHERE machine = 'bo'"))
	err = newMachine(t, "bo").fill(t, 3, 5).syncer(own).Send(t.Context(), func(int64) {})
	if err == nil || !strings.Contains(err.Error(), "set machine") {
		t.Errorf("syncing under another's name: %v", err)
	}
	if got := keys(t, own, query.Machine); got != "ana:40" {
		t.Errorf("a machine sees %s", got)
	}
	reader, err := Open(t.Context(), as(t, address, "billing", "change-me"))
	must(t, err)
	defer reader.Close()
	checkEqual(t, reader, ana, bo)
}

func namedErrors(t *testing.T, server *teamtest.Server, address string) {
	const secret = "hunter2"
	check := func(address, want string) {
		t.Helper()
		if _, err := Open(t.Context(), address); err == nil || !strings.Contains(err.Error(), want) ||
			strings.Contains(err.Error(), secret) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: got %v, want %q and no password", address, err, want)
		}
	}
	check(address, "no machine has synced")
	check(as(t, address, "admin", secret), "password")
	check(server.URL("nowhere"), `"nowhere" does not exist`)
	check(server.URL("x")+"&sslmode=maybe&port=x&password="+secret, "URL is wrong")
	for _, wrong := range []string{
		"mysql://a:hunter2@127.0.0.1/x", "a:hunter2@127.0.0.1", "postgres://a:hunter2@127.0.0.1:port/x", "postgres://a:hunter2%@127.0.0.1/x",
		"postgres://a:12/hunter2@127.0.0.1/x", "postgres://a:12?hunter2@127.0.0.1/x", "postgres://a:12#hunter2@127.0.0.1/x",
	} {
		check(wrong, "URL is wrong")
	}

	file := filepath.Join(t.TempDir(), "password")
	must(t, os.WriteFile(file, []byte("\xef\xbb\xbf"+teamtest.Password+"\r\n"), 0o600))
	db, err := New(as(t, address, "admin", ""), file)
	must(t, err)
	defer db.Close()
	must(t, db.Setup(t.Context()))
	must(t, server.Exec(address, "UPDATE hmeter.version SET version = 99"))
	check(address, "upgrade hmeter")

	must(t, server.Exec(address, "UPDATE hmeter.version SET version = 1"))
	server.Kill()
	check(address, "refused")
	err = newMachine(t, "ana").syncer(connect(t, address)).SendWithRetry(t.Context(), func(err error) { t.Error("retried a server never reached") })
	if err == nil {
		t.Error("synced to a server that is down")
	}
	m, restart := newMachine(t, "ana").fill(t, 1, 30), sync.OnceFunc(server.Restart)
	defer restart()
	must(t, m.syncer(db).SendWithRetry(t.Context(), func(error) { restart() }))
	checkEqual(t, db, m)
}
