package team

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink/team/teamtest"
	"github.com/hmeter/hmeter/store"
)

func (m *machine) clone(t *testing.T, name string) *machine {
	p := paths.Paths{Data: t.TempDir()}
	must(t, os.Mkdir(p.Private(), 0o700))
	storetest.Copy(t, m.paths.DB(), p.DB())
	return &machine{config.Share{Machine: name}, p, storetest.Open(t, p.DB())}
}

func (m *machine) calls(t *testing.T, project string, n int) *machine {
	for range n {
		m.Put(store.Record{ID: store.NewID(until), Time: until, Usage: store.Reported, Origin: store.Origin{Project: project, Cwd: "/home/ana"}})
	}
	must(t, m.Flush(t.Context()))
	return m
}

func (m *machine) retag(t *testing.T, from, to string) *machine {
	_, err := m.Update(t.Context(), query.Filter{Where: map[query.Dim][]string{query.Project: {from}}}, func(r *store.Record) bool {
		r.Project = to
		return true
	})
	must(t, err)
	return m
}

func wantProjects(t *testing.T, db *DB, want string) {
	t.Helper()
	if got := keys(t, db, query.Project); got != want {
		t.Errorf("the team has %q, want %q", got, want)
	}
}

func olderCopies(t *testing.T, _ *teamtest.Server, address string) {
	db, ana := connect(t, address), newMachine(t, "ana").calls(t, "scratch", 5)
	untouched := ana.clone(t, "ci")
	restored, salvaged := ana.retag(t, "scratch", "first").clone(t, "ana"), ana.clone(t, "ana")
	ana.calls(t, "lost", 9).retag(t, "first", "acme").sync(t, db)
	storetest.Salvage(t, salvaged.Writer, salvaged.paths.DB())
	for i, m := range []*machine{untouched, restored, salvaged} {
		if s := m.calls(t, "new", 2).sync(t, db); s.Sent != 2 || s.Outdated != 5 {
			t.Errorf("copy %d sent %d, and %d were outdated", i, s.Sent, s.Outdated)
		}
		wantProjects(t, db, fmt.Sprint("acme:5 lost:9 new:", 2*i+2))
	}

	// A later correction counts, on whichever copy it is made.
	restored.retag(t, "first", "globex").sync(t, db)
	if s := ana.sync(t, db); s.Sent != 0 {
		t.Errorf("sent %d again", s.Sent)
	}
	wantProjects(t, db, "globex:5 lost:9 new:6")

	// The policy holds for the team's version, too.
	ana.WithholdPaths = true
	ana.sync(t, db)
	for _, r := range collect(t, db.Records(t.Context(), query.Filter{})) {
		if r.Project != "new" && r.Cwd != "" {
			t.Errorf("%s still has its path", r.Project)
		}
	}
	restored.WithholdProjects = []string{"personal"}
	restored.retag(t, "globex", "personal").sync(t, db)
	untouched.Machine = "ci2"
	untouched.sync(t, db)
	wantProjects(t, db, "lost:9 new:6")
}

func mergedBackups(t *testing.T, _ *teamtest.Server, address string) {
	db, ana := connect(t, address), newMachine(t, "ana").calls(t, "scratch", 5)
	older := storetest.Backup(t, ana.retag(t, "scratch", "first").Reader)
	ana.retag(t, "first", "synced").sync(t, db)
	ana.retag(t, "synced", "unsynced").calls(t, "waiting", 2).gap(t, "shop", until, 3)

	fresh := newMachine(t, "ana")
	older(fresh.Writer)
	fresh.calls(t, "new", 1).sync(t, db)
	wantProjects(t, db, "new:1 synced:5")

	fresh = newMachine(t, "ana").calls(t, "new", 1)
	storetest.Backup(t, ana.Reader)(fresh.Writer)
	fresh.sync(t, db)
	wantProjects(t, db, "new:2 unsynced:5 waiting:2")
	wantMissed(t, db, query.Filter{}, "ana:3")
	fresh.retag(t, "unsynced", "last").sync(t, db)
	wantProjects(t, db, "last:5 new:2 waiting:2")
}

// Both clones correct the record at the cursor, so that it says nothing of what came before.
func clonesOfOneName(t *testing.T, _ *teamtest.Server, address string) {
	db, a := connect(t, address), newMachine(t, "ci").calls(t, "image", 1)
	b := a.clone(t, "ci").calls(t, "b", 3)
	a.retag(t, "image", "first").sync(t, db)
	b.retag(t, "image", "second").sync(t, db)
	wantProjects(t, db, "b:3 second:1")
}

func clonesAtOnce(t *testing.T, _ *teamtest.Server, address string) {
	db, ana := connect(t, address), newMachine(t, "ana").calls(t, "scratch", 300)
	var all []*machine
	for i := range 3 {
		all = append(all, ana.clone(t, fmt.Sprint("ci", i)))
	}
	var wg sync.WaitGroup
	for _, m := range append(all, ana.retag(t, "scratch", "acme")) {
		wg.Go(func() {
			s := m.syncer(db)
			s.batchSize = 20
			if err := s.SendWithRetry(t.Context(), func(error) {}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	wantProjects(t, db, "acme:300")
}

func throughPgBouncer(t *testing.T, server *teamtest.Server, address string) {
	pooled := server.Pooled(address)
	var machines []*machine
	var wg sync.WaitGroup
	for i := range 6 {
		m, db := newMachine(t, fmt.Sprint("m", i)).fill(t, uint64(i), 100), connect(t, pooled)
		m.gap(t, "shop", until, 1)
		machines = append(machines, m)
		wg.Go(func() {
			s := m.syncer(db)
			s.batchSize = 15
			err := s.Send(t.Context(), func(int64) {
				_, err := query.Sum(t.Context(), db, query.Query{Zone: time.UTC})
				if err != nil {
					t.Error(err)
				}
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	db, err := Open(t.Context(), pooled)
	must(t, err)
	defer db.Close()
	checkEqual(t, db, machines...)
	if n := len(collect(t, db.Records(t.Context(), query.Filter{}))); n != 600 || missed(t, db, query.Filter{}) != "m0:1 m1:1 m2:1 m3:1 m4:1 m5:1" {
		t.Errorf("%d records; gaps %s", n, missed(t, db, query.Filter{}))
	}
	for range 2 {
		var left int
		must(t, db.pool.QueryRow(t.Context(), `SELECT (SELECT count(*) FROM pg_prepared_statements) + (SELECT count(*) FROM pg_settings
			WHERE source = 'session' AND name <> 'application_name') + (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')`).Scan(&left))
		if left != 0 {
			t.Errorf("%d statements, settings and locks are left in a session", left)
		}
	}
	_, err = Open(t.Context(), as(t, pooled, "admin", "wrong"))
	if err == nil || !strings.Contains(err.Error(), "the password or the user is wrong") {
		t.Errorf("with a wrong password: %v", err)
	}
}
