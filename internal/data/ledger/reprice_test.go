package ledger

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/edit"
	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/internal/usage/price"
	"github.com/hmeter/hmeter/store"
)

func TestReprice(t *testing.T) {
	dir := t.TempDir()
	p := paths.Paths{Data: dir, Config: filepath.Join(dir, "config.toml")}
	if err := os.WriteFile(p.Config, []byte("[[price]]\nmodel = 'house'\ninput = 2"), 0o600); err != nil {
		t.Fatal(err)
	}
	record := func(id, model, detail string, cost *money.USD) store.Record {
		return store.Record{
			ID: id, Time: time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC), Provider: "openai", Model: model, Usage: store.Reported,
			Tokens: store.Tokens{Input: 1e6}, Detail: []byte(detail), Cost: cost,
		}
	}
	const million = `{"in":1000000}`
	records := []store.Record{
		record("1 at its own day's price", "o3", million, new(2*money.Dollar)),
		record("2 newly priced", "house", million, nil),
		record("3 by its counts", "house", "", nil),
		record("4 imported with a cost", "o3", "", new(money.Cent)),
		record("5 charged", "o3", `{"in":1000000,"charged":0.01}`, new(money.Cent)),
		record("6 unknown", "next\x1b[2J", million, nil),
		record("7 missing", "o3", "", nil),
		record("8 no longer priced", "gone", million, new(money.Cent)),
		record("9 cut before any count", "o3", "", nil),
	}
	records[6].Usage = store.Missing
	records[8].Usage, records[8].Tokens = store.Partial, store.Tokens{}
	if e := Explain(price.New(nil), &records[8]); e.Total != nil || e.Stale() {
		t.Errorf("a call without counts is explained as costing %v", e.Total)
	}
	env := &edit.Env{Paths: p, Store: storetest.Open(t, p.DB())}
	storetest.Fill(t, env.Store, slices.Values(records))
	costs := func() (list []string) {
		for _, r := range storetest.All(t, env.Store.Reader) {
			list = append(list, "-")
			if r.Cost != nil {
				list[len(list)-1] = r.Cost.Decimal()
			}
		}
		return list
	}
	before := costs()

	preview, err := PreviewReprice(t.Context(), p, RepriceRequest{})
	want := RepriceRow{Changed: 4, Before: 201 * money.Cent, After: 14 * money.Dollar, Gained: 2, Lost: 1, Unpriced: 2}
	if err != nil || preview.Total != want || !slices.Equal(costs(), before) {
		t.Fatalf("previewed %+v, %v; the costs are %v", preview.Total, err, costs())
	}
	var text strings.Builder
	if err := preview.Write(&text); err != nil || !strings.Contains(text.String(), "2 newly priced") || strings.Contains(text.String(), "\x1b") {
		t.Errorf("%v:\n%s", err, &text)
	}
	if some, err := PreviewReprice(t.Context(), p, RepriceRequest{OnlyUnpriced: true}); err != nil || some.Total.Changed != 2 {
		t.Errorf("only the unpriced: %+v, %v", some.Total, err)
	}
	applied, err := Reprice.Do(t.Context(), env, RepriceRequest{})
	if diff := cmp.Diff(preview, applied); err != nil || diff != "" {
		t.Errorf("%v; (-preview +applied):\n%s", err, diff)
	}
	if got := strings.Join(costs(), " "); got != "10 2 2 0.01 0.01 - - - -" {
		t.Errorf("the costs are %s", got)
	}
	if again, err := Reprice.Do(t.Context(), env, RepriceRequest{}); err != nil || again.Total.Changed != 0 {
		t.Errorf("a second run: %+v, %v", again.Total, err)
	}
}
