package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/store"
)

// The daemon's limits. Those of speed are in workloads.
const (
	maxMemoryMB    = 32
	maxIdlePercent = 0.5
)

// hmeter runs a command, with files of the benchmark's own on the lab's disk.
func hmeter(args ...string) ([]byte, error) {
	out, err := exec.Command("hmeter", append(args, "--data-dir", "/var/lib/hmeter-bench", "--config", "/run/bench.toml")...).Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, fmt.Errorf("hmeter %s: %s", args[0], failed.Stderr)
	}
	return out, err
}

func up() (pid int, took time.Duration, err error) {
	start := time.Now()
	if _, err := hmeter("up", "--backend", *backend); err != nil {
		return 0, 0, err
	}
	took = time.Since(start)
	var status control.Status
	out, err := hmeter("status", "--json")
	err = errors.Join(err, json.Unmarshal(out, &status))
	return status.PID, took, err
}

func measure() error {
	// The lab's own /var is in memory, which would flatter the store.
	disk, err := os.MkdirTemp("/tmp", "hmeter-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(disk)
	provider, err := lab.StartProvider()
	if err := errors.Join(err, os.Symlink(disk, "/var/lib/hmeter-bench")); err != nil {
		return err
	}
	pids := map[string]int{}
	if pids["HAProxy"], err = startHAProxy(provider); err != nil {
		return err
	}
	if *mitm {
		if pids["mitmproxy"], err = startMitmproxy(); err != nil {
			return err
		}
	}
	if pids["hmeter"], _, err = up(); err != nil {
		return err
	}
	// The client starts after `up`, so hmeter judges it like any Go program.
	cmd := exec.Command("/proc/self/exe", append(os.Args[1:], "-client")...)
	cmd.Stderr = os.Stderr
	stopWatching := watchMemory(pids)
	out, err := cmd.Output()
	peakMB := stopWatching()
	var r results
	if err := errors.Join(err, json.Unmarshal(out, &r)); err != nil {
		return err
	}
	met := printTable(r, peakMB)
	if err := checkRecords(r.Calls["hmeter"]); err != nil {
		return err
	}
	if *only == "" {
		if err := measureOverheads(pids["hmeter"]); err != nil {
			return err
		}
	}
	if !met {
		return errors.New("hmeter missed a limit")
	}
	return nil
}

func printTable(r results, peakMB map[string]float64) (met bool) {
	met = true
	row := func(name string, cell func(path string) string, last string, ok bool) {
		fmt.Print("| ", name)
		for _, p := range paths() {
			fmt.Print(" | ", cell(p.name))
		}
		if !ok {
			met = false
			last += " MISSED"
		}
		fmt.Println(" |", last, "|")
	}
	row("Workload", func(path string) string { return path }, "hmeter / HAProxy", true)
	row("---", func(string) string { return "---" }, "---", true)
	for i, w := range workloads {
		m := r.Medians[i]
		if m == nil {
			continue
		}
		ratio := m["hmeter"] / m["HAProxy"]
		format, ok := "%.0f/s", ratio >= w.limit
		if w.clients == 1 {
			format, ok = "%.2f ms", ratio <= w.limit
		}
		row(w.name, func(path string) string { return fmt.Sprintf(format, m[path]) }, fmt.Sprintf("%.2f", ratio), ok)
	}
	row("Own memory (`RssAnon`) at its peak", func(path string) string {
		if peakMB[path] == 0 {
			return ""
		}
		return fmt.Sprintf("%.0f MB", peakMB[path])
	}, "", peakMB["hmeter"] <= maxMemoryMB)
	return met
}

// watchMemory samples the RssAnon of each process, of which the kernel keeps no
// peak. stop returns the highest of each, in MB.
func watchMemory(pids map[string]int) (stop func() map[string]float64) {
	result := make(chan map[string]float64)
	go func() {
		for peaks := map[string]float64{}; ; {
			for name, pid := range pids {
				var kB float64
				status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
				_, rest, _ := strings.Cut(string(status), "RssAnon:")
				_, _ = fmt.Sscan(rest, &kB) // a process that has died fails the run elsewhere
				peaks[name] = max(peaks[name], kB/1024)
			}
			select {
			case result <- peaks:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}()
	return func() map[string]float64 { return <-result }
}

// checkRecords fails unless every call has its record, with the right counts and a cost.
func checkRecords(calls int64) error {
	out, err := hmeter("export", "--format", "jsonl")
	if err != nil {
		return err
	}
	want := store.Tokens{Input: lab.DefaultInput, CacheRead: lab.DefaultCacheRead, Output: lab.DefaultOutput}
	var n int64
	for line := range strings.Lines(string(out)) {
		var r store.Record
		if err := json.Unmarshal([]byte(line), &r); err != nil || r.Tokens != want || r.Cost == nil || r.Usage != store.Reported || r.Project == "" {
			return fmt.Errorf("a wrong record: %s", line)
		}
		n++
	}
	if n != calls {
		return fmt.Errorf("%d calls left %d records", calls, n)
	}
	fmt.Printf("\nAll %d calls through hmeter have their records.\n", n)
	return nil
}

func measureOverheads(daemon int) error {
	const rest = 2 * time.Minute // in which it resolves the providers again, and Go collects
	time.Sleep(12 * time.Second) // it gives its memory back first
	before := cpuTime(daemon)
	time.Sleep(rest)
	idle := 100 * (cpuTime(daemon) - before).Seconds() / rest.Seconds()
	fmt.Printf("Idle: %.3f%% of a core.\n", idle)

	var starts, with, without []float64
	for range *rounds {
		_, errDown := hmeter("down", "--now")
		time.Sleep(500 * time.Millisecond)
		off, errOff := connectTime()
		_, took, errUp := up()
		time.Sleep(500 * time.Millisecond)
		on, errOn := connectTime()
		if err := errors.Join(errDown, errOff, errUp, errOn); err != nil {
			return err
		}
		starts, with, without = append(starts, took.Seconds()), append(with, on), append(without, off)
	}
	fmt.Printf("`up` with the CA installed: %.2f s.\n", median(starts))
	fmt.Printf("A connect to another site: %.1f µs with hmeter, %.1f µs without.\n", median(with), median(without))
	if idle >= maxIdlePercent {
		return errors.New("hmeter missed its limit of CPU when idle")
	}
	return nil
}

// cpuTime sums the threads' exact times, since clock ticks are too coarse.
func cpuTime(pid int) (total time.Duration) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, file := range files {
		var ns time.Duration
		text, _ := os.ReadFile(file)
		_, _ = fmt.Sscan(string(text), &ns) // the thread may have ended
		total += ns
	}
	return total
}

// connectTime returns the median of many connects, in microseconds. Nothing
// accepts them, so no other process has to wake.
func connectTime() (float64, error) {
	var l net.Listener
	err := lab.OnInternet(func() (err error) {
		l, err = net.Listen("tcp4", lab.Addr4(9).String()+":0")
		return err
	})
	if err != nil {
		return 0, err
	}
	defer l.Close()
	times := make([]float64, 2000)
	for i := range times {
		start := time.Now()
		conn, err := net.DialTCP("tcp4", nil, l.Addr().(*net.TCPAddr))
		if err != nil {
			return 0, err
		}
		times[i] = time.Since(start).Seconds() * 1e6
		conn.Close()
	}
	return median(times), nil
}
