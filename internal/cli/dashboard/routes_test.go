package dashboard

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/lab/storetest"
	"github.com/hmeter/hmeter/internal/money"
	"github.com/hmeter/hmeter/store"
)

func (s *site) refuses(path string, status int, why string) {
	s.t.Helper()
	if resp, body := s.do(path); resp.StatusCode != status || !strings.Contains(body, why) {
		s.t.Errorf("%s: %s %s, want %d and %q", path, resp.Status, body, status, why)
	}
}

func (s *site) says(path string, parts ...string) {
	s.t.Helper()
	_, body := s.do(path)
	for _, part := range parts {
		if !strings.Contains(body, part) {
			s.t.Errorf("%s lacks %s: %.2000s", path, part, body)
		}
	}
}

func TestWrongParametersAreRefusedWithTheAcceptedForms(t *testing.T) {
	s := newSite(t, nil)
	for params, why := range map[string]string{
		"period=soon": "last-month", "period=2026-11..2026-10": "earlier time first", "period=2026..9999": "100 years", "period=3000y": "100 years", "tz=Mars": "Europe/Berlin",
		"by=colour": "project, model", "by=day": "project, model", "metric=fun": "billed, plan", "only=some": "errors, unknown",
		"limit=0": "1 to 1000", "limit=1001": "1 to 1000", "projet=acme": "project, model", "project=%zz": "invalid URL escape",
		"by=machine": "--from", "machine=laptop": "--from",
	} {
		s.refuses("/api/spend?"+params, 400, why)
	}
	s.refuses("/api/calls/nothing", 404, "no such record")
	s.refuses("/api/calls?before=nothing", 404, "no such record")
	s.refuses("/api/nothing", 404, "no such route")
}

func TestADamagedDatabaseIsNamed(t *testing.T) {
	p := newPaths(t)
	s := serve(t, Options{Paths: p})
	s.says("/api/spend", "sudo hmeter up")
	must(t, os.MkdirAll(p.Private(), 0o755))
	must(t, os.WriteFile(p.DB(), []byte(strings.Repeat("not a database ", 500)), 0o644))
	s.refuses("/api/spend", 500, "is damaged")
	if _, err := Listen(t.Context(), Options{Paths: p}); err == nil {
		t.Error("a dashboard started on it")
	}
}

func describe(buckets []gotBucket) string {
	var words []string
	for _, b := range buckets {
		word := b.Unseen
		if b.Value != nil {
			word += b.Value.Decimal()
		}
		words = append(words, word+strings.Repeat("?", int(b.Unknown)))
	}
	return strings.Join(words, " ")
}

func TestUnknownIsNeverZero(t *testing.T) {
	ago := func(days int) time.Time { return now.AddDate(0, 0, -days) }
	onPlan := priced(ago(0), 7*money.Dollar)
	onPlan.Billing = store.Plan
	s := newSite(t, []store.Record{priced(ago(4), money.Dollar), unpriced(ago(2)), priced(ago(1), 2*money.Dollar), unpriced(ago(1)), onPlan}, at(now))
	const week = "/api/spend?tz=UTC&period=2026-11-13..2026-11-19"
	for path, want := range map[string]string{week: "before 1 0 ? 2? 0 future", week + "&metric=plan": "before 0 0 0 0 7 future"} {
		if got := describe(get[gotSpend](s, path).Buckets); got != want {
			t.Errorf("%s: %s, want %s", path, got, want)
		}
	}
	s.says(week, `"billed_usd":3,"plan_usd":7`, `"billed_unknown_requests":2`, `"previous":null`, "in-house-preview")
	s.says(week+"&model=in-house-preview", `"billed_usd":null`)
	s.says("/api/month?model=in-house-preview", `"projected_usd":null`)
	s.says("/api/spend?tz=UTC&period=today", `"metric":"plan"`)
}

func TestTimeWithoutCaptureIsMarked(t *testing.T) {
	start := time.Now().UTC().Add(-time.Hour)
	s := newSite(t, []store.Record{priced(start, money.Dollar), priced(start.Add(3*day), money.Dollar)}, at(start.Add(5*day)))
	s.w.SetCapturing(true)
	s.w.SetCapturing(false)
	must(t, s.w.Flush(t.Context()))
	v := get[struct {
		Buckets []gotBucket
		Off     int64 `json:"capture_off_seconds"`
	}](s, "/api/spend?tz=UTC&period=all")
	for _, b := range v.Buckets {
		v.Off -= b.Off
	}
	if got := describe(v.Buckets[2:]); got != "off 1 off off" || v.Off < 0 || v.Off > 2 {
		t.Errorf("the last days are %s, and %d s of the time without capture are in none", got, v.Off)
	}
}

func TestThePreviousPeriod(t *testing.T) {
	var records []store.Record // a dollar a day since 1 September, at noon in Berlin's winter
	for when := time.Date(2026, 9, 1, 11, 0, 0, 0, time.UTC); when.Before(now); when = when.Add(day) {
		records = append(records, priced(when, money.Dollar))
	}
	s := newSite(t, records, at(now))
	for shown, want := range map[string]string{
		"this-month": "October 2026: 18",
		"last-month": "September 2026: not covered",
		"this-week":  "9 Nov 2026 to 15 Nov 2026: 3",
		"today":      "17 Nov 2026: 1",
		"2026-10-26": "25 Oct 2026: 1", // which had 25 hours
		"2026-W44":   "19 Oct 2026 to 25 Oct 2026: 7",
		"14d":        "21 Oct 2026 15:37 to 4 Nov 2026 15:37: 14",
		"90m":        "18 Nov 2026 12:37 to 18 Nov 2026 14:07: 0",
		"all":        "",
		"2027":       "",
	} {
		got := ""
		if p := get[gotSpend](s, "/api/spend?tz=Europe/Berlin&period="+shown).Previous; p != nil && p.SoFar != nil {
			got = p.Label + ": " + p.SoFar.Billed.Decimal()
		} else if p != nil {
			got = p.Label + ": not covered"
		}
		if got != want {
			t.Errorf("before %s comes %q, want %q", shown, got, want)
		}
	}
	if n := len(get[gotSpend](s, "/api/spend?period=1970..2100").Buckets); n > maxBuckets+3 {
		t.Errorf("131 years have %d buckets", n)
	}
}

func TestTheProjection(t *testing.T) {
	midnight := time.Date(2026, 11, 21, 0, 0, 0, 0, time.UTC) // ten days are left
	for name, c := range map[string]struct {
		hoursAgo []int // of calls of $7
		want     string
	}{
		"only the last week sets the pace": {[]int{400, 300, 100, 50}, "48"},
		"two days of records":              {[]int{48, 1}, "84"},
		"too little to tell":               {[]int{5}, "null"},
		"idle since":                       {[]int{400}, "7"},
	} {
		t.Run(name, func(t *testing.T) {
			var records []store.Record
			for _, hours := range c.hoursAgo {
				records = append(records, priced(midnight.Add(-time.Duration(hours)*time.Hour), 7*money.Dollar))
			}
			newSite(t, records, at(midnight)).says("/api/month?tz=UTC", `"projected_usd":`+c.want+`},"plan"`)
		})
	}
}

func TestPagesOfCalls(t *testing.T) {
	records := generate(3, 400)
	for range 9 { // a page ends among these
		records = append(records, unpriced(now.Add(-time.Hour)))
	}
	s := newSite(t, records, at(now))
	for only, wanted := range map[string]func(store.Record) bool{
		"only=errors":  func(r store.Record) bool { return r.Status >= 400 || r.Error != "" },
		"only=unknown": func(r store.Record) bool { return r.Cost == nil },
	} {
		var got, want []string
		for _, r := range slices.Backward(storetest.All(t, s.local)) {
			if wanted(r) {
				want = append(want, r.ID)
			}
		}
		for next := ""; len(got) == 0 || next != ""; {
			v := get[gotCalls](s, "/api/calls?period=all&limit=4&"+only+"&before="+next)
			for _, r := range v.Calls {
				got = append(got, r.ID)
			}
			next = v.Next
			if len(v.Calls) == 0 {
				break
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s lists %v, want %v", only, got, want)
		}
	}
}

func TestACall(t *testing.T) {
	stale := priced(now, money.Dollar)
	stale.Detail = []byte(`{"in":1000,"out":100}`)
	s := newSite(t, []store.Record{stale}, at(now))
	rec := s.record(now, "Why does checkout time out?")
	v := get[call](s, "/api/calls/"+store.ShortID(rec.ID))
	var total money.USD
	for _, line := range v.Cost.Lines {
		total += *line.Amount
	}
	if len(v.Cost.Lines) != 4 || total != *rec.Cost || v.Conversation == nil || len(v.Conversation.Prompt) != 5 {
		t.Errorf("the lines sum to %v, want %v: %+v", total, rec.Cost, v.Cost)
	}
	if text := get[raw](s, "/api/calls/"+rec.ID+"/raw").Text; !strings.Contains(text, "x-api-key") || strings.Contains(text, madeUpKey) {
		t.Errorf("the raw call begins %.300q", text)
	}
	s.says("/api/calls/"+stale.ID, "hmeter reprice", `"conversation":null`, "--record")
	s.refuses("/api/calls/"+stale.ID+"/raw", 404, "not recorded")
	must(t, os.WriteFile(s.opts.Paths.Config, []byte("not a config"), 0o644))
	s.says("/api/calls/"+stale.ID, "config.toml", `"stored_cost_usd":1`)
}

func TestLatency(t *testing.T) {
	var records []store.Record
	for i := range int64(100) {
		r := priced(now.Add(-time.Duration(i)*time.Minute), 1)
		r.FirstByteMS = 10 * (i + 1)
		records = append(records, r)
	}
	refused := unpriced(now)
	refused.Status, refused.Usage = 429, store.None
	v := get[struct {
		Rows []struct {
			FirstByte *quantiles `json:"first_byte_ms"`
		}
	}](newSite(t, append(records, refused), at(now)), "/api/models")
	if got := fmt.Sprint(v.Rows[0].FirstByte, v.Rows[1].FirstByte); got != "&{496 928 992} <nil>" {
		t.Errorf("the first bytes are %s", got)
	}
}

func TestQuotasAndGaps(t *testing.T) {
	rec := priced(now.Add(-6*time.Hour), 1)
	rec.Quotas = []store.Quota{{Window: "5h", UsedPercent: 90, Resets: now.Add(-time.Hour)}, {Window: "7d", UsedPercent: 41.5, Resets: now.Add(day)}}
	s := newSite(t, []store.Record{rec}, at(now))
	if q := get[quotas](s, "/api/quotas").Quotas; len(q) != 2 || !q[0].Expired || q[1].Expired || q[1].UsedPercent != 41.5 {
		t.Errorf("the quotas are %+v", q)
	}
	before := get[state](s, "/api/state").Version
	for pid, project := range []string{"acme", "acme", "other"} {
		s.w.PutGap(store.Gap{PID: pid + 1, Program: "app.js", Project: project, Reason: "does not trust the CA", Connections: 2, First: now})
	}
	must(t, s.w.Flush(t.Context()))
	if v := get[gaps](s, "/api/gaps?project=acme"); v.Connections != 4 || len(v.Gaps) != 1 || len(v.Gaps[0].PIDs) != 2 {
		t.Errorf("the gaps are %+v", v)
	}
	s.says("/api/spend", `"gap_connections":6`)
	if get[state](s, "/api/state").Version == before {
		t.Error("a new gap did not change the version")
	}
}
