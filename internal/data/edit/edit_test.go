package edit

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"testing"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/store"
)

var setColour = Define("test/colour", func(_ context.Context, env *Env, colour string) (int, error) {
	if colour == "" {
		return 0, errors.New("no colour")
	}
	return len(colour), env.Store.Set("colour", colour)
})

func TestAnOperationRunsWhereverItCan(t *testing.T) {
	dir, err := os.MkdirTemp("", "edit") // short, for the socket's sake
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	p := paths.Paths{Data: dir}
	set := func(colour string) {
		t.Helper()
		n, err := setColour.Run(t.Context(), p, colour)
		got, readErr := store.NewReader(p.DB()).Setting(t.Context(), "colour")
		if err != nil || readErr != nil || n != len(colour) || got != colour {
			t.Fatalf("Run = %d, %v; the colour is %q, %v", n, err, got, readErr)
		}
		if _, err := setColour.Run(t.Context(), p, ""); err == nil || err.Error() != "no colour" {
			t.Fatalf("a refused request: %v", err)
		}
	}
	set("red") // with the daemon down

	env, server := &Env{Paths: p, Store: storetest.Open(t, p.DB())}, control.NewServer(os.Getuid)
	ran := make(chan struct{}, 10)
	setColour.Serve(server, env, func() { ran <- struct{}{} })
	l, err := net.Listen("unix", p.Socket())
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- server.Serve(l) }()
	set("green")
	server.Close()
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		t.Fatal(err)
	}
	set("blue")
	if len(ran) != 2 {
		t.Errorf("the daemon ran %d operations, want 2", len(ran))
	}
}
