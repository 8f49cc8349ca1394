//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/lab/labtest"
	"github.com/hmeter/hmeter/store"
)

const debugAddr = "127.0.0.1:9222"

// A tab is a page of Chromium's, driven over its debugging protocol.
type tab struct {
	t    *testing.T
	id   string
	conn *websocket.Conn
}

func openTab(t *testing.T, url string) *tab {
	var target []byte
	labtest.Eventually(t, "Chromium", func() bool {
		req, _ := http.NewRequest("PUT", "http://"+debugAddr+"/json/new", nil)
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		target, err = io.ReadAll(resp.Body)
		return err == nil && resp.StatusCode == 200
	})
	conn, _, err := websocket.Dial(t.Context(), gjson.GetBytes(target, "webSocketDebuggerUrl").Str, nil)
	if err != nil {
		t.Fatal(err)
	}
	conn.SetReadLimit(-1)
	b := &tab{t, gjson.GetBytes(target, "id").Str, conn}
	b.call("Page.navigate", `{"url":`+jsString(url)+`}`)
	b.await(`location.href != "about:blank" && document.readyState == "complete"`)
	return b
}

func jsString(s string) string {
	b, _ := json.Marshal(s)
	return string(b)
}

func (b *tab) call(method, params string) gjson.Result {
	err := b.conn.Write(b.t.Context(), websocket.MessageText, fmt.Appendf(nil, `{"id":1,"method":%q,"params":%s}`, method, params))
	for err == nil {
		var reply []byte
		_, reply, err = b.conn.Read(b.t.Context())
		if gjson.GetBytes(reply, "id").Exists() {
			return gjson.ParseBytes(reply)
		}
	}
	b.t.Fatal(err)
	return gjson.Result{}
}

// eval returns an expression's value, or else the protocol's whole reply.
func (b *tab) eval(expression string) string {
	reply := b.call("Runtime.evaluate", `{"awaitPromise":true,"returnByValue":true,"expression":`+jsString("(async () => "+expression+")()")+`}`)
	if value := reply.Get("result.result.value"); value.Exists() && !reply.Get("result.exceptionDetails").Exists() {
		return value.String()
	}
	return reply.Raw
}

func (b *tab) await(condition string) {
	b.t.Helper()
	var last string
	defer func() {
		if last != "true" {
			b.t.Log(last)
		}
	}()
	labtest.Eventually(b.t, condition, func() bool { last = b.eval(condition); return last == "true" })
}

// The HAR code that the Network panel's Import and Export buttons run is called directly.
func TestHARBothWaysWithChromium(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up("--record")
		m.dev.curl(messagesURL)
		m.records(1)
		m.down()
		ours := m.dev.must("hmeter", "export", "--format", "har")

		m.Mux.HandleFunc("GET /page", func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, `<!doctype html><link rel=icon href="data:,">`)
		})
		browser := exec.CommandContext(t.Context(), "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--disable-background-networking",
			"--ignore-certificate-errors", "--remote-debugging-port=9222", "--remote-allow-origins=devtools://devtools", "--user-data-dir=/tmp/chromium")
		browser.WaitDelay = time.Second
		if err := browser.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = browser.Wait() }) // the test's end kills it
		page := openTab(t, "https://api.anthropic.com/page")
		tools := openTab(t, "devtools://devtools/bundled/inspector.html?panel=network&ws="+debugAddr+"/devtools/page/"+page.id)

		got := tools.eval(`{
			const har = await import("./models/har/har.js");
			const [r, ...more] = har.Importer.Importer.requestsFromHARLog(new har.HARFormat.HARRoot(JSON.parse(` + jsString(ours) + `)).log);
			return [more.length, r.requestMethod, r.url(), r.statusCode, r.mimeType, await r.requestFormData(), (await r.requestContentData()).text].join(" ");
		}`)
		m.wantIn(got, "0 POST "+messagesURL+" 200 text/event-stream "+messageBody+" event: message_start")

		const requests = `(await import("./models/logs/logs.js")).NetworkLog.NetworkLog.instance().requests()`
		labtest.Eventually(t, "the Network panel", func() bool {
			page.eval(`(await fetch("/page")).text()`)
			return tools.eval(requests+".length > 0") == "true"
		})
		m.wantIn(page.eval(`(await fetch("/v1/messages", {method: "POST", body: `+jsString(messageBody)+`})).text()`), "pong")
		tools.await(requests + `.some(r => r.requestMethod == "POST" && r.finished)`)
		theirs := tools.eval(`{
			const har = await import("./models/har/har.js"), common = await import("./core/common/common.js");
			let text = "";
			await har.Writer.Writer.write({write: async s => { text += s }}, ` + requests + `, {sanitize: true}, new common.Progress.Progress());
			return text;
		}`)
		m.wantIn(theirs, `"WebInspector"`)
		m.dev.write("chromium.har", theirs)
		m.root.must("hmeter", "import", "--project", "browser", "/home/dev/chromium.har")
		m.wantDefault(decode[store.Record](t, m.dev.must("hmeter", "export", "~project browser ~m POST")), "browser")
	})
}
