package report

import (
	"strings"
	"testing"
	"time"

	"github.com/hmeter/hmeter/internal/query"
)

func TestATeamsReportSaysHowCompleteItIs(t *testing.T) {
	now := time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)
	r := Report{Request: Request{Now: now}, Machines: []query.MachineOmissions{{Name: "ana", Synced: now}}}
	r.Zone = time.UTC
	check := func(wants ...string) {
		t.Helper()
		var out strings.Builder
		if err := r.WriteJSON(&out); err != nil {
			t.Fatal(err)
		}
		for _, want := range wants {
			if text, absent := strings.CutPrefix(want, "not "); strings.Contains(out.String(), text) == absent {
				t.Errorf("want %q in %s", want, &out)
			}
		}
	}
	check("\n  \"gap_connections\": 0", `"warnings": []`)
	r.Machines = append(r.Machines, query.MachineOmissions{Name: "bo", Synced: now.Add(-time.Hour), Gaps: 3, Off: time.Minute, Damaged: true})
	check("\n  \"gap_connections\": 3", "\n  \"capture_off_seconds\": 60", "3 connections to providers were not metered, on bo (3)",
		"off for part of this period on bo", "fault of the disk on bo", "synced from bo (since 1 Dec 2026 11:00)")
	r.Until = now.Add(-2 * time.Hour)
	r.Machines = append(r.Machines, query.MachineOmissions{Name: "old"})
	check("not \n  \"gap_connections\"", `"gap_connections": null`, "unknown for old", "on bo (3)", "not synced from")
}
