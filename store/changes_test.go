package store_test

import (
	"bytes"
	"os"
	"testing"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/store"
)

func TestSalvageKeepsTheNumbersOfChanges(t *testing.T) {
	const records, page = 1500, 4096
	path, all := tempDB(t), generate(records)
	w := storetest.Open(t, path)
	put(t, w, all[:records/2]...)
	must(w.Mark()) // so the numbers leap within the damaged pages
	put(t, w, all[records/2:]...)
	put(t, w, all[0])
	before := map[string]store.Change{}
	for _, c := range must(w.Changes(t.Context(), 0, records)) {
		before[c.ID] = c
	}
	check(t, w.Close())
	file := must(os.ReadFile(path))
	// A search for the end of the first damage is likely to meet one of the others.
	for _, i := range []int{records/2 - 1, records / 2, 850, 950, 1050, 1125, 1200, 1300, 1400} {
		if at := bytes.LastIndex(file, []byte(all[i].RequestID)); at >= 0 {
			clear(file[at/page*page:][:page])
		}
	}
	check(t, os.WriteFile(path, file, 0o644))

	w = storetest.Open(t, path)
	check(t, w.Check(t.Context()))
	put(t, w, call("new"))
	eventually(t, "the salvage ends", func() bool { return !must(w.Salvaging(t.Context())) })
	after := must(w.Changes(t.Context(), 0, 2*records))
	if n := len(after); n < records-150 || n > records || after[n-1].ID != "new" || after[n-2].Revision() == 0 {
		t.Fatalf("%d records, of which the last is %s", n, after[n-1].ID)
	}
	for _, c := range after[:len(after)-1] {
		if was := before[c.ID]; c.Seq != was.Seq || c.Born != was.Born {
			t.Fatalf("%s was change %d, born %d, and is %d, born %d", c.ID, was.Seq, was.Born, c.Seq, c.Born)
		}
	}
}
