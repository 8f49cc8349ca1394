package dashboard

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// stopBrowser is set by the first test that needs the browser, which all share.
var stopBrowser = func() {}

var browser = sync.OnceValues(func() (context.Context, error) {
	path, err := exec.LookPath("chromium")
	for _, name := range []string{"chromium-browser", "google-chrome"} {
		if err != nil {
			path, err = exec.LookPath(name)
		}
	}
	if err != nil {
		return nil, errors.New("these tests need chromium on PATH; scripts/test installs it")
	}
	options := []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(path), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.WSURLReadTimeout(patience),
	}
	for _, flag := range []string{
		"headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking",
		"disable-component-update", "disable-sync", "disable-extensions", "disable-dev-shm-usage", "no-proxy-server", "hide-scrollbars",
	} {
		options = append(options, chromedp.Flag(flag, true))
	}
	ctx, free := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, _ = chromedp.NewContext(ctx)
	stopBrowser = func() {
		_ = chromedp.Cancel(ctx) // if it will not close, free kills it
		free()
	}
	return ctx, chromedp.Do(ctx)
})

func TestMain(m *testing.M) {
	m.Run()
	stopBrowser()
}

// patience is generous, as the machine may be busy.
const patience = 2 * time.Minute

// A tab is a page of the browser. Anything in its console fails the test.
type tab struct {
	t    *testing.T
	ctx  context.Context
	site *site

	mu       sync.Mutex // guards console
	console  []string
	refusals bool // the test provokes some, and the browser logs each
}

// openTab enters the dashboard as a user does, by the ticket.
func openTab(t *testing.T, s *site) *tab {
	t.Helper()
	ctx, err := browser()
	must(t, err)
	ctx, closeTab := chromedp.NewContext(ctx)
	b := &tab{t: t, ctx: ctx}
	messages := chromedp.Console(ctx)
	var reader sync.WaitGroup
	reader.Go(func() {
		for m, err := range messages {
			b.mu.Lock()
			if err == nil && (m.Source != "network" || !b.refusals) {
				b.console = append(b.console, m.Text+" at "+m.URL)
			}
			b.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		closeTab()
		reader.Wait()
		if len(b.console) > 0 {
			t.Errorf("the console has %q", b.console)
		}
	})
	b.resize(1280, 800)
	b.enter(s)
	return b
}

func (b *tab) enter(s *site) {
	b.t.Helper()
	b.site = s
	b.do(chromedp.Navigate(s.ticketURL()))
	b.settle()
}

func (b *tab) allowRefusals() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.refusals = true
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	must(b.t, chromedp.Do(ctx, steps...))
}

func (b *tab) resize(width, height int64) { b.do(chromedp.EmulateViewport(width, height)) }

// eval returns an expression's value as text. It can use $, texts and values.
func (b *tab) eval(expression string) string {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	text, err := chromedp.Run(ctx, chromedp.Evaluate[string](`(async () => {
		const $ = (selector) => document.querySelector(selector);
		const all = (selector) => [...document.querySelectorAll(selector)];
		const texts = (selector) => all(selector).map((e) => e.textContent.trim().replace(/\s+/g, ' '));
		const values = (selector) => all(selector).map((e) => e.value);
		return String(await (`+expression+`));
	})()`, chromedp.EvalAwaitPromise))
	must(b.t, err)
	return text
}

// expect waits until an expression has a value.
func (b *tab) expect(expression, want string) {
	b.t.Helper()
	for limit := time.Now().Add(patience / 4); ; time.Sleep(25 * time.Millisecond) {
		got := b.eval(expression)
		if got == want {
			return
		}
		if time.Now().After(limit) {
			b.t.Fatalf("at %s, %s is %q, want %q", b.eval("location.href"), expression, got, want)
		}
	}
}

func (b *tab) settle() {
	b.t.Helper()
	b.expect(`$('main')?.ariaBusy`, "false")
}

// visit moves within the page, as its links do.
func (b *tab) visit(address string) {
	b.t.Helper()
	b.eval(`import('/web/app/address.js').then((m) => m.go(` + b.quote(address) + `))`)
	b.settle()
}

// follow clicks the link that a selector and its text name.
func (b *tab) follow(selector, text string) {
	b.t.Helper()
	b.eval(`all(` + b.quote(selector) + `).find((a) => a.textContent.includes(` + b.quote(text) + `)).click()`)
	b.settle()
}

func (b *tab) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
	b.settle()
}

func (b *tab) quote(s string) string {
	text, err := json.Marshal(s)
	must(b.t, err)
	return string(text)
}
