package memo

import "testing"

func TestKeepsWhatIsUsedAndStaysBounded(t *testing.T) {
	m := New[int, int](10)
	m.Put(-1, 7)
	for i := range 1000 {
		m.Put(i, i)
		if v, ok := m.Get(-1); !ok || v != 7 {
			t.Fatalf("after %d entries, the one in use is gone", i)
		}
	}
	if n := len(m.fresh) + len(m.old); n > 20 {
		t.Errorf("holds %d entries", n)
	}
	if got := m.Ensure(999, func() int { return 0 }); got != 999 {
		t.Errorf("Ensure replaced a value with %d", got)
	}
	if got := m.Ensure(0, func() int { return 5 }); got != 5 {
		t.Errorf("Ensure of a dropped key = %d", got)
	}
}
