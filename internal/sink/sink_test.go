package sink

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/store"
)

// A receiver takes the ids of new calls, unless it is down.
type receiver struct {
	store *store.Reader
	feed  Cursor
	down  bool
	ids   []string
}

func (r *receiver) Send(ctx context.Context, reached func(int64)) error {
	for !r.down {
		calls, after, err := r.feed.Next(ctx, r.store, 7)
		if err != nil || after == r.feed {
			return err
		}
		for _, c := range calls {
			r.ids = append(r.ids, c.ID)
		}
		r.feed = after
		reached(after.Seq)
	}
	return errors.New("no route")
}

func call(id string) store.Record {
	return store.Record{ID: id, Time: time.Unix(1, 0), Usage: store.Reported}
}

func TestADayDownCostsNoRecord(t *testing.T) {
	w := storetest.New(t)
	r := &receiver{store: w.Reader, down: true}
	f := NewFollower("test", "there", w, r, slog.New(slog.DiscardHandler))
	// The follower waits here at each pause, so the test may touch r meanwhile.
	pauses, resume := make(chan time.Duration), make(chan time.Time)
	f.after = func(d time.Duration) <-chan time.Time {
		select {
		case pauses <- d:
		case <-t.Context().Done():
		}
		return resume
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		f.Run(t.Context())
	}()
	t.Cleanup(func() { <-done })

	var want []string
	tries := 0
	for waited := time.Duration(0); ; tries++ {
		pause := <-pauses
		if tries%50 == 0 {
			want = append(want, store.NewID(time.Now()))
			w.Put(call(want[len(want)-1]))
		}
		waited += pause
		if waited > 24*time.Hour {
			break
		}
		resume <- time.Time{}
	}
	if err := w.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	if s := f.Status(t.Context()); tries > 1500 || s.Backlog != int64(len(want)) || s.LastError != "no route" {
		t.Errorf("after %d tries with %d waiting: %+v", tries, len(want), s)
	}
	r.down = false
	resume <- time.Time{}
	for f.Status(t.Context()).LastError != "" {
		time.Sleep(time.Millisecond)
	}
	if s := f.Status(t.Context()); !slices.Equal(r.ids, want) || s.Backlog != 0 || s.LastSent.IsZero() {
		t.Errorf("got %d of %d; %+v", len(r.ids), len(want), s)
	}
}

func TestACursorGivesACallOnce(t *testing.T) {
	imported, listing, refused := call("imported"), call("listing"), call("refused")
	imported.Via, listing.Usage = store.ViaImport, store.None
	refused.Usage, refused.Model, refused.Status = store.None, "m", 429
	w := storetest.New(t, call("sent"), imported, listing, refused)
	r := &receiver{store: w.Reader}
	send := func() {
		if err := r.Send(t.Context(), func(int64) {}); err != nil {
			t.Fatal(err)
		}
	}
	send()
	storetest.Fill(t, w, slices.Values([]store.Record{call("changed before it was sent")}))
	if _, err := w.Update(t.Context(), query.Filter{}, func(*store.Record) bool { return true }); err != nil {
		t.Fatal(err)
	}
	send()
	if want := []string{"sent", "refused", "changed before it was sent"}; !slices.Equal(r.ids, want) {
		t.Errorf("got %q, want %q", r.ids, want)
	}
}

type senderFunc func() error

func (f senderFunc) Send(context.Context, func(int64)) error { return f() }

func TestPausesGrowAndObeyTheReceiver(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var pauses []time.Duration
	f := NewFollower("test", "there", storetest.New(t), senderFunc(func() error {
		if len(pauses) == 2 {
			return Throttled{errors.New("busy"), time.Hour}
		}
		return errors.New("no route")
	}), slog.New(slog.DiscardHandler))
	f.after = func(d time.Duration) <-chan time.Time {
		pauses = append(pauses, d)
		if len(pauses) == 4 {
			stop()
		}
		return time.After(0)
	}
	f.Run(ctx)
	for i, least := range []time.Duration{time.Second / 2, time.Second, time.Hour, 4 * time.Second} {
		if pauses[i] < least || pauses[i] > 2*least {
			t.Errorf("pause %d is %v, want %v to twice that", i, pauses[i], least)
		}
	}
}

func TestACursorWaitsForASalvage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "db")
	w := storetest.Open(t, path)
	w.Put(call("new"))
	if err := errors.Join(w.Flush(t.Context()), w.Set("salvage/1", "0"), w.Close(), os.WriteFile(path+".damaged-1", nil, 0o644)); err != nil {
		t.Fatal(err)
	}
	if _, after, err := CursorAt(0).Next(t.Context(), w.Reader, 10); !errors.Is(err, ErrSalvaging) || after != CursorAt(0) {
		t.Errorf("went on to %v: %v", after, err)
	}
	if err := os.Remove(path + ".damaged-1"); err != nil {
		t.Fatal(err)
	}
	if calls, _, err := CursorAt(0).Next(t.Context(), w.Reader, 10); err != nil || len(calls) != 1 {
		t.Errorf("without the damaged file: %d calls, %v", len(calls), err)
	}
}
