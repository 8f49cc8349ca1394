package tty

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Number writes n with commas: "12,345".
func Number(n int64) string {
	b := strconv.AppendInt(make([]byte, 0, 32), n, 10)
	for i := len(b) - 3; i > 0 && b[i-1] != '-'; i -= 3 {
		b = slices.Insert(b, i, ',')
	}
	return string(b)
}

// Count writes n with a noun: "1 call", "1,200 calls".
func Count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return Number(n) + " " + noun
}

// Compact writes n exactly below 10,000, and else to three digits: "45.2k", "1.20M".
func Compact(n int64) string {
	if n < 10000 {
		return Number(n)
	}
	// The three digits are n/step, and places of them follow the decimal point.
	step, places, units := int64(10), 2, "kMBT"
	rounded := func() int64 { return n/step + n%step/(step/2) }
	for rounded() > 999 && (places > 0 || len(units) > 1) {
		step, places = step*10, places-1
		if places < 0 {
			places, units = 2, units[1:]
		}
	}
	b := strconv.AppendInt(make([]byte, 0, 16), rounded(), 10)
	if places > 0 {
		b = slices.Insert(b, len(b)-places, '.')
	}
	return string(append(b, units[0]))
}

// Percent writes a part from 0 to 1. Only none reads as 0%, and only all as 100%.
func Percent(part float64) string {
	switch {
	case part > 0 && part < 0.005:
		return "<1%"
	case part < 1 && part >= 0.995:
		return ">99%"
	}
	return strconv.Itoa(int(100*part+0.5)) + "%"
}

// Duration writes d in at most two units: "850ms", "4.2s", "3m05s", "2h10m", "3d4h".
func Duration(d time.Duration) string {
	s := int64(d / time.Second)
	switch {
	case d < time.Second:
		return fmt.Sprintf("%dms", max(d.Milliseconds(), 0))
	case d < time.Minute:
		return fmt.Sprintf("%d.%ds", s, d.Milliseconds()%1000/100)
	case d < time.Hour:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case d < 48*time.Hour:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	}
	return fmt.Sprintf("%dd%dh", s/86400, s/3600%24)
}

// SomeOf joins the first few of a list, and counts the rest.
func SomeOf(list []string) string {
	const most = 5
	if len(list) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(list[:most], ", "), len(list)-most)
	}
	return strings.Join(list, ", ")
}
