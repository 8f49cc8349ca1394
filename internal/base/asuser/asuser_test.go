package asuser

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

func impatient(t *testing.T) {
	old := timeout
	timeout = 20 * time.Millisecond
	t.Cleanup(func() { timeout = old })
}

func TestBoundedGivesUpAndRecovers(t *testing.T) {
	impatient(t)
	release := make(chan struct{})
	hang := func() (int, error) { <-release; return 1, nil }
	never := func() (int, error) { t.Error("ran beside a call that hangs"); return 0, nil }
	quick := func() (int, error) { return 2, nil }

	for i := range maxStuck {
		for _, f := range []func() (int, error){hang, never} {
			if _, err := WithTimeout(7, fmt.Sprint(i), f); !errors.Is(err, ErrStuck) {
				t.Fatalf("got %v", err)
			}
		}
	}
	if _, err := WithTimeout(7, "further", never); !errors.Is(err, ErrStuck) {
		t.Fatalf("past the user's limit: %v", err)
	}
	timeout = time.Minute
	if n, err := WithTimeout(8, "0", quick); n != 2 || err != nil {
		t.Fatalf("another user: %d, %v", n, err)
	}
	close(release)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if n, _ := WithTimeout(7, "0", quick); n == 2 {
			return
		} else if time.Now().After(deadline) {
			t.Fatal("still refused after the hang ended")
		}
	}
}

func TestBoundedContainsAPanic(t *testing.T) {
	_, err := WithTimeout(0, "file", func() (int, error) { panic("bad header") })
	if err == nil || !strings.Contains(err.Error(), "bad header") {
		t.Fatalf("got %v", err)
	}
}
