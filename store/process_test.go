package store_test

import (
	"bufio"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/period"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

// TestMain lets tests run this program as a writer or a reader in a process of its own.
func TestMain(m *testing.M) {
	switch path := os.Getenv("STORE_TEST_DB"); os.Getenv("STORE_TEST_ROLE") {
	case "writer":
		writeForever(path)
	case "reader":
		res, err := query.Sum(context.Background(), store.NewReader(path), query.Query{})
		if err != nil {
			fmt.Print(err)
			os.Exit(1)
		}
		fmt.Printf("%d partial, some reported: %t", res.Total.States[query.Partial].Requests, res.Total.States[query.Reported].Requests > 0)
	default:
		m.Run()
	}
}

// writeForever leaves one call in flight, and prints the id of the last record of each flush.
func writeForever(path string) {
	syscall.Umask(0o077)
	w := must(store.OpenWriter(path))
	w.SetCapturing(true)
	r := call(store.NewID(now))
	r.InFlight = true
	w.Put(r)
	for {
		for range 20 {
			r = call(store.NewID(time.Now()))
			w.Put(r)
		}
		if err := w.Flush(context.Background()); err == nil {
			fmt.Println(r.ID)
		}
		time.Sleep(time.Millisecond)
	}
}

func as(t *testing.T, role, program, path string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), program)
	cmd.Env = append(os.Environ(), "STORE_TEST_ROLE="+role, "STORE_TEST_DB="+path)
	return cmd
}

// startWriter returns once it has written. kill returns the last id that it had flushed.
func startWriter(t *testing.T, path string) (kill func() string) {
	cmd := as(t, "writer", must(os.Executable()), path)
	cmd.Stderr = os.Stderr
	lines := bufio.NewScanner(must(cmd.StdoutPipe()))
	check(t, cmd.Start())
	if !lines.Scan() {
		t.Fatal("the writer ended:", cmd.Wait())
	}
	return func() string {
		check(t, cmd.Process.Kill())
		last := lines.Text()
		for lines.Scan() {
			last = lines.Text()
		}
		if err := cmd.Wait(); !strings.Contains(fmt.Sprint(err), "killed") {
			t.Fatal("the writer ended by itself:", err)
		}
		return last
	}
}

func TestAKilledWriterLosesNothingThatItWrote(t *testing.T) {
	path, random := tempDB(t), rand.New(rand.NewPCG(1, 2))
	r := store.NewReader(path)
	const rounds = 8
	for round := range int64(rounds) {
		kill := startWriter(t, path)
		partial := must(query.Sum(t.Context(), r, query.Query{})).Total.States[query.Partial].Requests
		if on := must(r.Coverage(t.Context(), period.Period{}, time.Now())).On; partial != round || !on {
			t.Fatalf("while writer %d lives: %d partial records, capture on: %t", round, partial, on)
		}
		time.Sleep(time.Duration(random.IntN(20000)) * time.Microsecond)
		must(r.Find(t.Context(), kill()))
		partial = total(t, r).States[query.Partial].Requests
		if on := must(r.Coverage(t.Context(), period.Period{}, time.Now())).On; partial != round+1 || on {
			t.Fatalf("after writer %d died: %d partial records, capture on: %t", round, partial, on)
		}
	}
	before := total(t, r)
	check(t, storetest.Open(t, path).Close())
	var verdict string
	check(t, rawSQL(t, path).QueryRow("PRAGMA integrity_check").Scan(&verdict))
	if after := total(t, r); verdict != "ok" || after != before {
		t.Errorf("integrity: %s; adopting the orphans changed %+v to %+v", verdict, before, after)
	}
}
