package trace

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/internal/usage/meter"
	"github.com/hmeter/hmeter/internal/usage/provider"
	"github.com/hmeter/hmeter/internal/wire"
	"github.com/hmeter/hmeter/store"
)

// A requestHead is a request as a file gives it.
type requestHead struct {
	wire.Request              // with a whole URL as its Target
	record       gjson.Result // the exported record, if hmeter wrote the file
	bare         bool         // the file has no traffic for it
	// id is the id of its first record. The same call must get the same id each time.
	id string
}

// begin starts a call. It returns nil if the rest of the call is to be skipped.
func (im *importer) begin(h *requestHead) (wire.Exchange, error) {
	if scheme, _, _ := strings.Cut(h.Target, ":"); scheme == "data" { // a browser's, and of any size
		h.Target = "data:,"
	}
	if err := checkHead(h.Header, h.Method, h.Target); err != nil {
		return nil, err
	}
	h.Method, h.Target = strings.ToUpper(strings.TrimSpace(h.Method)), strings.TrimSpace(h.Target)
	h.WebSocket = strings.HasPrefix(h.Target, "ws") || strings.EqualFold(h.Header.Get("upgrade"), "websocket") ||
		h.Method == "CONNECT" && h.Header.Get("sec-websocket-version") != ""
	if h.record.IsObject() {
		return im.beginExported(h)
	}
	u, err := url.Parse(h.Target)
	switch {
	case err == nil && u.Scheme != "" && !strings.HasPrefix(u.Scheme, "http") && !strings.HasPrefix(u.Scheme, "ws"):
		im.result.Foreign++ // such as data: and blob:
		return nil, nil
	case err != nil || u.Host == "":
		return nil, errors.New("it has no valid URL")
	case h.Method == "" || strings.Trim(h.Method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "":
		return nil, errors.New("it has no valid method")
	}
	src := meter.Source{Host: strings.ToLower(u.Hostname()), Via: store.ViaImport, NewID: h.ids(),
		Origin: func() store.Origin { return store.Origin{Project: im.Project} }}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); err == nil {
		src.Port = uint16(port)
	} else if !strings.HasSuffix(u.Scheme, "s") || u.Scheme == "ws" {
		src.Port = 80
	}
	// A gateway that the config does not list is known by its path.
	switch route := provider.Classify(src.Host, h.Method, u.EscapedPath()); {
	case route.Shape == provider.Ollama:
		src.Provider = "ollama"
	case route.Billable():
		src.Provider = provider.Custom
	}
	h.Host = u.Host
	markPlan(h.Header)
	x := im.meter.Conn(src).Begin(&h.Request)
	if x == nil {
		im.result.Foreign++
	}
	return x, nil
}

// markPlan restores the token prefix that marks a Claude plan, if masking has removed it.
func markPlan(h wire.Header) {
	for i, f := range h {
		if f.Name == "authorization" && strings.Contains(f.Value, "***") && strings.Contains(h.Get("anthropic-beta"), "oauth-") {
			h[i].Value = "Bearer sk-ant-oat***"
		}
	}
}

// An exportedCall records the traffic of a call that came with its record, and stores the
// record when the call ends.
type exportedCall struct {
	wire.Exchange
	keep func()
}

func (c exportedCall) End(at time.Time, err error) {
	c.Exchange.End(at, err)
	c.keep()
}

func (im *importer) beginExported(h *requestHead) (wire.Exchange, error) {
	rec, err := decodeRecord(h.record)
	if err == nil {
		err = im.normalize(rec)
	}
	if err != nil {
		return nil, err
	}
	if !h.bare {
		if x := im.newRecording(rec, &h.Request); x != nil {
			return exportedCall{x, func() { im.keep(rec) }}, nil
		}
	}
	im.keep(rec)
	return nil, nil
}

// maxMaskedKeys is far more than the calls that are open at once use.
const maxMaskedKeys = 1 << 16

// tee is called by the meter.
func (im *importer) tee(rec store.Record, req *wire.Request) wire.Exchange {
	if _, query, _ := strings.Cut(req.Target, "?"); strings.Contains(provider.Credential(req.Header, query), "***") {
		im.mu.Lock()
		if len(im.maskedKeys) == maxMaskedKeys {
			clear(im.maskedKeys)
		}
		im.maskedKeys[rec.Key] = true
		im.mu.Unlock()
	}
	return im.newRecording(&rec, req)
}

func (im *importer) newRecording(rec *store.Record, req *wire.Request) wire.Exchange {
	if im.DryRun || !im.Record && !im.Config.Record.Always(rec.Project) {
		im.result.Unrecorded++
		return nil
	}
	x := recording.New(&im.Config.Record, rec, "", req, func(p recording.Piece) {
		im.mu.Lock()
		defer im.mu.Unlock()
		p.Head, p.Body = bytes.Clone(p.Head), bytes.Clone(p.Body) // without the room that compressing took
		if im.result.Format == HAR {
			im.pieces[p.ID] = append(im.pieces[p.ID], p)
		} else {
			im.addPiece(p)
		}
	})
	if x == nil {
		return nil
	}
	return x
}

// ids returns a source of the ids of a call's records, of which a WebSocket or a batch has many.
func (h *requestHead) ids() func() string {
	n := 0
	return func() string {
		n++
		if n == 1 {
			return h.id
		}
		return deriveID(h.Time, digest(h.id, strconv.Itoa(n)))
	}
}

func digest[T string | []byte](parts ...T) (sum [sha256.Size]byte) {
	h := sha256.New()
	for _, s := range parts {
		fmt.Fprintf(h, "%d:", len(s))
		h.Write([]byte(s))
	}
	return [sha256.Size]byte(h.Sum(sum[:0]))
}

var idEncoding = base32.NewEncoding("0123456789abcdefghjkmnpqrstvwxyz")

// deriveID makes an id like store.NewID, with a digest instead of random bytes.
func deriveID(t time.Time, sum [sha256.Size]byte) string {
	return idEncoding.EncodeToString(append(binary.BigEndian.AppendUint64(nil, uint64(t.UnixMilli()))[2:], sum[:9]...))
}

// parseTime takes a time without a zone as UTC, which is how claude-code-inspector
// writes them, and a Z after an offset, which Python programs often add.
func parseTime(v gjson.Result) (time.Time, error) {
	const longest = 64
	text := strings.TrimSpace(v.Str)
	text = strings.TrimSuffix(strings.Replace(strings.ToUpper(text[:min(len(text), longest)]), " ", "T", 1), "Z")
	for _, layout := range [...]string{"2006-01-02T15:04:05", time.RFC3339, "2006-01-02T15:04:05-0700"} {
		if t, err := time.Parse(layout, text); err == nil && plausible(t) {
			return t, nil
		}
	}
	return time.Time{}, errors.New("it has no time such as 2026-11-05T14:30:00Z")
}

// addMillis adds milliseconds to a time. A HAR says -1 for what it does not know.
func addMillis(t time.Time, ms gjson.Result) time.Time {
	if n := ms.Float(); n > 0 && n < 1e9 {
		return t.Add(time.Duration(n * float64(time.Millisecond)))
	}
	return t
}

func parseStatus(v gjson.Result) (int, error) {
	if status, err := strconv.Atoi(cmp.Or(v.String(), "none")); err == nil && status >= 0 && status <= 999 {
		return status, nil
	}
	return 0, errors.New("it has no valid status")
}

func decodeText(text, encoding string) ([]byte, error) {
	if !strings.EqualFold(encoding, "base64") {
		return []byte(text), nil
	}
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, errors.New("a body is not the base64 that it claims to be")
	}
	return b, nil
}

// unpack undoes a body's Content-Encoding, where the file's writer has not. Left as it is, the body
// could be neither metered nor masked.
func unpack(h wire.Header, body []byte) ([]byte, error) {
	encoding := h.Get("content-encoding")
	if encoding == "" || utf8.Valid(body) {
		return body, nil
	}
	plain, err := wire.Decode(encoding, body, maxUnpacked)
	const gzipMagic, zstdMagic = "\x1f\x8b", "\x28\xb5\x2f\xfd"
	switch {
	case err == nil:
		return plain, nil
	case errors.Is(err, wire.ErrLimit):
		return nil, errUnpacked
	case bytes.HasPrefix(body, []byte(gzipMagic)), bytes.HasPrefix(body, []byte(zstdMagic)): // cut or damaged
		return nil, nil
	}
	return body, nil
}

// fieldOverhead is what a header costs beside its text, as HTTP/2 counts it.
const fieldOverhead = 32

// A headerBuilder gathers headers, until they are too large for checkHead.
type headerBuilder struct {
	fields wire.Header
	size   int
}

// add copies its arguments, so as not to keep the whole entry, and reports whether there is room for more.
func (b *headerBuilder) add(name, value string) bool {
	if name != "" && name[0] != ':' { // HTTP/2's pseudo-headers
		b.fields = append(b.fields, wire.Field{Name: strings.Clone(strings.ToLower(name)), Value: strings.Clone(value)})
		b.size += len(name) + len(value) + fieldOverhead
	}
	return b.size <= maxHeadSize
}

func headSize(h wire.Header, line ...string) (size int) {
	for _, f := range h {
		size += len(f.Name) + len(f.Value) + fieldOverhead
	}
	for _, s := range line {
		size += len(s)
	}
	return size
}

func checkHead(h wire.Header, line ...string) error {
	if headSize(h, line...) > maxHeadSize {
		return errLargeHead
	}
	return nil
}

func sendRequest(x wire.Exchange, body []byte) {
	if len(body) > 0 {
		x.RequestBody(body)
	}
	x.RequestEnd()
}

// eventName is the name that Anthropic's SDKs insist on.
func eventName(data string) string {
	if name := gjson.Get(data, "type").Str; !strings.ContainsAny(name, "\r\n") {
		return name
	}
	return ""
}

func eventSize(data string) int {
	size := len(data) + (strings.Count(data, "\n")+1)*len("data: ") + len("\n\n")
	if name := eventName(data); name != "" {
		size += len("event: \n") + len(name)
	}
	return size
}

// appendEvent frames data as a server-sent event.
func appendEvent(b []byte, data string) []byte {
	b = slices.Grow(b, eventSize(data))
	if name := eventName(data); name != "" {
		b = append(append(append(b, "event: "...), name...), '\n')
	}
	for line := range strings.SplitSeq(data, "\n") {
		b = append(append(append(b, "data: "...), line...), '\n')
	}
	return append(b, '\n')
}
