package report_test

import (
	"fmt"
	"testing"

	"github.com/hmeter/hmeter/internal/cli/report"
	"github.com/hmeter/hmeter/store"
)

func TestAFixThatNamesItsProcessDoesNotSplitTheRuns(t *testing.T) {
	var gaps []store.Gap
	for _, pid := range []int{7, 7, 71} {
		gaps = append(gaps, store.Gap{PID: pid, Program: "tool", Connections: 1, Fix: fmt.Sprintf("`hmeter attach --pid %d`", pid)})
	}
	for n, want := range map[int]string{2: "`hmeter attach --pid 7`", 3: "`hmeter attach --pid N`"} {
		if groups := report.GroupGaps(gaps[:n]); len(groups) != 1 || groups[0].Fix != want || groups[0].Connections != int64(n) {
			t.Errorf("%d gaps: %d groups, the first %+v", n, len(groups), groups[0])
		}
	}
}
