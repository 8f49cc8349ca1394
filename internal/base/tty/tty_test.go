package tty

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{Number(-123456), "-123,456"}, {Number(1000), "1,000"}, {Count(1, "call"), "1 call"}, {Count(0, "call"), "0 calls"},
		{Compact(9999), "9,999"}, {Compact(45210), "45.2k"}, {Compact(999600), "1.00M"}, {Compact(3e15), "3000T"},
		{Percent(0), "0%"}, {Percent(0.001), "<1%"}, {Percent(0.999), ">99%"}, {Percent(1), "100%"},
		{Duration(-time.Second), "0ms"}, {Duration(59999 * time.Millisecond), "59.9s"}, {Duration(185 * time.Second), "3m05s"}, {Duration(76 * time.Hour), "3d4h"},
		{Bar(0, 4), ""}, {Bar(1e-9, 4), "▏"}, {Bar(0.625, 4), "██▌"}, {Bar(7, 4), "████"},
		{Screen{Width: 16}.Wrap("! ", "first run `hmeter prices update` and wait"), "! first run\n  `hmeter prices update`\n  and wait"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func sampleTable(width int) string {
	table := Table{
		Columns: []Column{{Title: "NAME", Name: true}, {Title: "N", Right: true, Drop: 1}, {Title: "COST", Point: true}},
		Rows: slices.Values([]Row{
			{Cells: []string{"日本語のとても長いプロジェクトの名前です", "1,200", "$120.50+"}, Bar: 1},
			{Cells: []string{"\x1b[2Jx", "7", "$0.0312"}, Bar: 0.5},
			{Cells: []string{"Total", "1,207", "unknown"}, Rule: true},
		}),
	}
	var out strings.Builder
	if err := table.Write(&out, Screen{Width: width}); err != nil {
		return err.Error()
	}
	return out.String()
}

func TestTable(t *testing.T) {
	const want = `
NAME                            N       COST
日本語のとても長いプロジ…   1,200  $120.50+   ██████
\x1b[2Jx                        7    $0.0312  ███
────────────────────────────────────────────
Total                       1,207    unknown
`
	if got := sampleTable(52); got != want[1:] {
		t.Errorf("got\n%swant%s", got, want)
	}
}

func TestATableFitsAnyWidthAndKeepsItsAmounts(t *testing.T) {
	for width := 17; width < 100; width++ {
		got := sampleTable(width)
		for line := range strings.SplitSeq(got, "\n") {
			if Width(line) > width || !strings.Contains(got, "$120.50+") {
				t.Fatalf("in %d columns:\n%s", width, got)
			}
		}
	}
}

func TestCompactRoundsAtEveryStep(t *testing.T) {
	for n, want := range map[int64]string{
		10000: "10.0k", 99949: "99.9k", 99950: "100k", 999499: "999k", 999500: "1.00M", 9994999: "9.99M", 9995000: "10.0M",
		1<<63 - 1: "9223372T",
	} {
		if got := Compact(n); got != want {
			t.Errorf("%d is %q, want %q", n, got, want)
		}
	}
}
