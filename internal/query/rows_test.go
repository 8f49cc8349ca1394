package query

import (
	"cmp"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/money"
)

// Thousands of groups get their calls in random order.
func TestManyGroupsSumAndSortLikeAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	s := NewScan(Query{By: []Dim{Session, Day, Model}, Zone: time.UTC, Latency: true})
	groups, names := map[[3]string]*Totals{}, map[[3]string]*Totals{}
	for i := range 30_000 {
		c := sampleCall(i)
		c.Time, c.Cost = noon.AddDate(0, 0, random.IntN(2)), new(money.USD(random.Int64N(1<<(i%40))))
		c.Names[Session], c.Names[Model] = strconv.Itoa(random.IntN(1024)), []string{"", "b"}[random.IntN(2)]
		if i%9000 == 0 {
			c.Names[Model] = strings.Repeat("a very long name", 20000)
		}
		s.AddCall(c)
		for day, sums := range map[string]map[[3]string]*Totals{Day.Label(c.Time): groups, "": names} {
			key := [3]string{c.Names[Session], day, c.Names[Model]}
			sums[key] = cmp.Or(sums[key], &Totals{Latency: new(Latency)})
			sums[key].AddCall(c)
		}
	}
	same := func(rows []*Row, want map[[3]string]*Totals, key func([]string) [3]string) {
		t.Helper()
		for _, row := range rows {
			if !reflect.DeepEqual(&row.Totals, want[key(row.Keys)]) {
				t.Fatalf("%.20q has %+v, want %+v", row.Keys, row.Totals, want[key(row.Keys)])
			}
		}
		if len(rows) != len(want) {
			t.Errorf("%d rows, want %d", len(rows), len(want))
		}
	}
	rows := s.Result().Rows
	same(rows.List(), groups, func(keys []string) [3]string { return [3]string(keys) })
	same(rows.AcrossTime().List(), names, func(keys []string) [3]string { return [3]string{keys[0], "", keys[1]} })
	if !slices.IsSortedFunc(rows.List(), func(a, b *Row) int {
		return cmp.Or(a.Start.Compare(b.Start), cmp.Compare(b.Cost(), a.Cost()), cmp.Compare(b.Requests, a.Requests), slices.Compare(a.Keys, b.Keys))
	}) {
		t.Error("the rows are out of order")
	}
}
