// Package demo shows hmeter at work in a lab, for someone with no API key.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/hmeter/hmeter/internal/lab"
)

// callVar makes the process one of the demo's clients, by its index in calls.
const callVar = "HMETER_DEMO_CALL"

// self works even if the lab hides the mount that holds the binary.
const self = "/proc/self/exe"

type call struct {
	project, url, model string
	times               int
	script              lab.Script
}

var calls = []call{
	{"acme-shop", "https://api.anthropic.com/v1/messages", "claude-sonnet-4-5", 6, lab.Script{Input: 2400, CacheRead: 48000, Output: 1900}},
	{"acme-shop", "https://api.anthropic.com/v1/messages", "claude-haiku-4-5", 9, lab.Script{Input: 5200, CacheRead: 4100, Output: 350}},
	{"globex-bot", "https://api.openai.com/v1/responses", "gpt-5", 4, lab.Script{Input: 8800, CacheRead: 21000, Output: 2600}},
	{"side-project", "https://generativelanguage.googleapis.com/v1beta/models/gemini-2.5-flash:streamGenerateContent?alt=sse", "gemini-2.5-flash", 3, lab.Script{Input: 14000, CacheRead: 2000, Output: 1200}},
}

// Run runs the demo and returns its exit code. It starts `hmeter demo` again for
// each of its parts: the lab, and the clients in it.
func Run(ctx context.Context, stdout, stderr io.Writer) (int, error) {
	if i, err := strconv.Atoi(os.Getenv(callVar)); err == nil && lab.Inside() && uint(i) < uint(len(calls)) {
		return 0, calls[i].make()
	}
	if lab.Inside() && os.Getenv(callVar) == "none" {
		return 0, show(stdout, stderr)
	}
	// Ctrl-C ends the lab, and this process then removes its cgroup.
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	cmd := exec.CommandContext(ctx, self, "demo")
	cmd.Env = []string{callVar + "=none", "TERM=" + os.Getenv("TERM"), "NO_COLOR=" + os.Getenv("NO_COLOR")}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	err := lab.Run(cmd)
	if errors.As(err, new(*exec.ExitError)) {
		return 1, nil // it has said why
	}
	return 0, err
}

func show(stdout, stderr io.Writer) error {
	provider, err := lab.StartProvider()
	if err != nil {
		return err
	}
	defer provider.Close()
	hmeter := func(shown string, args ...string) error {
		fmt.Fprintf(stderr, "\n$ %s %s\n", shown, strings.Join(args, " "))
		cmd := exec.Command(self, append(args, "--config", "/run/demo.toml", "--data-dir", "/run/demo")...)
		cmd.Stdout, cmd.Stderr = stdout, stderr
		return cmd.Run()
	}
	fmt.Fprintln(stderr, "This is a throwaway copy of your machine, with a stand-in for the providers.")
	if err := hmeter("sudo hmeter", "up"); err != nil {
		return errors.New("capture did not start in the demo")
	}
	fmt.Fprintln(stderr)
	for i, c := range calls {
		dir := filepath.Join("/run/work", c.project)
		if err := os.MkdirAll(dir+"/.git", 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(dir+"/.git/HEAD", []byte("ref: refs/heads/main\n"), 0o644); err != nil {
			return err
		}
		fmt.Fprintf(stderr, "A program in %s makes %d calls to %s, with no proxy.\n", c.project, c.times, c.model)
		client := exec.Command(self, "demo")
		client.Dir, client.Env, client.Stderr = dir, append(os.Environ(), callVar+"="+strconv.Itoa(i)), stderr
		if err := client.Run(); err != nil {
			return fmt.Errorf("the demo's client: %w", err)
		}
	}
	if err := errors.Join(hmeter("hmeter", "down"), hmeter("hmeter", "report", "--by", "project,model")); err != nil {
		return err
	}
	fmt.Fprintln(stderr, "\nThe copy is gone, and its records too. To meter your own work: sudo hmeter up")
	return nil
}

func (c call) make() error {
	client := http.Client{Transport: &http.Transport{Proxy: nil}}
	for range c.times {
		req, err := http.NewRequest(http.MethodPost, c.url, strings.NewReader(`{"model":"`+c.model+`","stream":true}`))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Type", "application/json")
		req.Header.Set(lab.ScriptHeader, c.script.String())
		resp, err := client.Do(req)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, resp.Body)
		if err := errors.Join(err, resp.Body.Close()); err != nil {
			return err
		}
	}
	return nil
}
