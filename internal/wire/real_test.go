package wire_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	"github.com/coder/websocket"

	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/internal/wire/wiretest"
)

// A loggingConn notes the traffic of a client's one connection.
type loggingConn struct {
	net.Conn
	mu     sync.Mutex
	script wiretest.Script
}

func (t *loggingConn) note(from wire.Side, p []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.script = append(t.script, wiretest.Write{From: from, Data: bytes.Clone(p)})
}

func (t *loggingConn) Write(p []byte) (int, error) { t.note(client, p); return t.Conn.Write(p) }

func (t *loggingConn) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	t.note(server, p[:n])
	return n, err
}

// record returns the traffic between Go's own server and client.
func record(t *testing.T, h2 bool, serve http.HandlerFunc, use func(c *http.Client, url string)) wiretest.Script {
	var p http.Protocols
	p.SetHTTP1(!h2)
	p.SetUnencryptedHTTP2(h2)
	srv := httptest.NewUnstartedServer(serve)
	srv.Config.Protocols = &p
	srv.Start()
	defer srv.Close()
	conn, err := net.Dial("tcp", srv.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	tp := &loggingConn{Conn: conn}
	use(&http.Client{Transport: &http.Transport{
		Protocols: &p, DisableCompression: true, MaxConnsPerHost: 1,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return tp, nil },
	}}, srv.URL)
	tp.mu.Lock()
	defer tp.mu.Unlock()
	return slices.Clone(tp.script)
}

func TestTrafficOfNetHTTP(t *testing.T) {
	r := rand.New(rand.NewPCG(9, 10))
	codings := append([]string{"identity"}, wiretest.Codings...)
	texts := map[string][]byte{}
	for i := range 20 {
		texts[fmt.Sprintf("/%d", i)] = prose(r, 1+r.IntN(1<<r.IntN(18)))
	}
	serve := func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		text := texts[r.URL.Path]
		coding := codings[len(text)/7%len(codings)]
		w.Header().Set("Content-Encoding", coding)
		w.Header().Set("Trailer", "Sum")
		w.Header().Set("Long", fmt.Sprintf("%x", text[:len(text)/4]))
		for _, p := range wiretest.Encode(coding, slices.Collect(slices.Chunk(text, 5000))...) {
			_, _ = w.Write(p)
			w.(http.Flusher).Flush()
		}
		w.Header().Set("Sum", "1")
	}
	post := func(c *http.Client, url string, text []byte) error {
		coding := codings[len(text)%len(codings)]
		// MultiReader hides the length, so that the body is chunked.
		req, err := http.NewRequest("POST", url, io.MultiReader(bytes.NewBufferString(pack(coding, string(text)))))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Encoding", coding)
		req.Header.Set("Expect", "100-continue")
		resp, err := c.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		_, err = io.Copy(io.Discard, resp.Body)
		return err
	}
	for _, h2 := range []bool{false, true} {
		s := record(t, h2, serve, func(c *http.Client, url string) {
			var wg sync.WaitGroup
			for path, text := range texts {
				wg.Go(func() {
					if err := post(c, url+path, text); err != nil {
						t.Error(err)
					}
				})
			}
			wg.Wait()
		})
		l := play(s)
		if len(l.calls) != len(texts) || l.unreadable != nil {
			t.Fatalf("h2 %v: %d calls, %v", h2, len(l.calls), l.unreadable)
		}
		for _, c := range l.calls {
			if text := texts[c.request.Target]; !bytes.Equal(c.sent, text) || !bytes.Equal(c.got, text) || c.err != nil {
				t.Errorf("h2 %v: %s: read %d and %d bytes of %d: %v", h2, c.request.Target, len(c.sent), len(c.got), len(text), c.err)
			}
		}
		check(t, s, l.String())
	}
}

func TestTrafficOfARealWebSocket(t *testing.T) {
	r := rand.New(rand.NewPCG(11, 12))
	for _, mode := range []websocket.CompressionMode{websocket.CompressionDisabled, websocket.CompressionContextTakeover, websocket.CompressionNoContextTakeover} {
		want := "GET / [] 101 []"
		echo := func(w http.ResponseWriter, req *http.Request) {
			c, err := websocket.Accept(w, req, &websocket.AcceptOptions{CompressionMode: mode})
			if err != nil {
				return
			}
			c.SetReadLimit(-1)
			for err == nil {
				var p []byte
				if _, p, err = c.Read(t.Context()); err == nil {
					err = c.Write(t.Context(), websocket.MessageText, p)
				}
			}
		}
		s := record(t, false, echo, func(hc *http.Client, url string) {
			c, _, err := websocket.Dial(t.Context(), url, &websocket.DialOptions{HTTPClient: hc, CompressionMode: mode})
			if err != nil {
				t.Fatal(err)
			}
			defer c.Close(websocket.StatusNormalClosure, "")
			c.SetReadLimit(-1)
			for range 40 {
				text := prose(r, r.IntN(1<<r.IntN(17)))
				want += fmt.Sprintf(" >%s <%s", text, text)
				if err := c.Write(t.Context(), websocket.MessageText, text); err != nil {
					t.Fatal(err)
				}
				if _, _, err := c.Read(t.Context()); err != nil {
					t.Fatal(err)
				}
			}
		})
		check(t, s, want+" ok")
	}
}
