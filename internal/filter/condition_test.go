package filter

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/storetest"
)

// The database can test all but the last three.
var terms = []string{
	"~project acme|bot", "~model sonnet", "~model ^$", "~all", "~d openai", "~m GET", "~dst :443", "~d nowhere", "~c 5xx", "~c 200",
	"~e", "~q", "~s", "~websocket", "~cost >0.03", "~cost <=0", "~cost =0", "~pid 7", "~u messages", "~src 192", "~hq codex",
}

func randomExpression(random *rand.Rand, terms []string, depth int) string {
	part := func() string { return randomExpression(random, terms, depth-1) }
	switch kind := random.IntN(5); {
	case depth == 0 || kind == 0:
		return terms[random.IntN(len(terms))]
	case kind == 1:
		return "!" + part()
	default:
		return "( " + part() + []string{" ", " & ", " | "}[kind-2] + part() + " )"
	}
}

func TestTheDatabaseSkipsOnlyWhatDoesNotMatch(t *testing.T) {
	records := slices.Collect(storetest.Records(storetest.Options{N: 150, Until: time.Unix(1.8e9, 0), Span: 9 * time.Hour, Hostile: true}))
	for i := range records {
		r := &records[i]
		if r.WebSocket, r.PID = i%5 == 0, i%9; i%11 == 0 {
			r.Status = 0
		}
		r.Dst = "198.51.100.7:" + strconv.Itoa(443+i%3)
	}
	db := storetest.New(t, records...)
	check := func(text string, exact bool) {
		f, err := Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		// The period's ends lie within quarters, whose calls are read one by one.
		where := query.Filter{Condition: f.Condition}
		where.Since, where.Until = records[3].Time, records[140].Time
		var want, got []string
		for _, r := range records[3:140] {
			if f.Match(&r, traffic{}) {
				want = append(want, r.ID)
			}
		}
		for r, err := range db.Records(t.Context(), where) {
			if err != nil {
				t.Fatalf("%.80s: %v", text, err)
			}
			if exact || f.Match(r, traffic{}) {
				got = append(got, r.ID)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%.80s selects %d records, want %d", text, len(got), len(want))
		}
		if !f.Condition.InSums() {
			return
		}
		if sums, err := query.Sum(t.Context(), db, query.Query{Filter: where}); err != nil || sums.Total.Calls != int64(len(want)) {
			t.Errorf("%.80s sums %+v (%v), want %d calls", text, sums, err, len(want))
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		check(randomExpression(random, terms, 3), false)
		check(randomExpression(random, terms[:len(terms)-3], 3), true)
		check(randomExpression(random, terms[:4], 3), true)
	}
	// The longest and deepest expressions stay within SQLite's limits.
	check(strings.Repeat("~s", maxLength/2), true)
	check(strings.Repeat("~dst . ", maxLength/7-1)+"~s", true)
	check(strings.Repeat("~project . ", maxLength/11), false)
	check(strings.Repeat("!", maxDepth-1)+"~e", true)
	check(strings.Repeat("(~e ~e|~q&", maxDepth-1)+"~s"+strings.Repeat(")", maxDepth-1), true)
}

func TestOnlyProjectsAndModelsAreInTheSums(t *testing.T) {
	for text, want := range map[string]bool{"": true, "!(~project a | ~model b)": true, "~project a ~d b": false, "~model a | b": false} {
		if f, err := Parse(text); err != nil || f.Condition.InSums() != want {
			t.Errorf("%q: want %t (%v)", text, want, err)
		}
	}
}
