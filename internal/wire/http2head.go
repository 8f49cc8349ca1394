package wire

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/net/http2/hpack"
)

// An h2Head is the header block that was decoded last.
type h2Head struct {
	method, authority, path, protocol, status string

	fields Header // reused by the next block
	size   int
	err    error
}

func (h *h2Head) request() *Request {
	return &Request{
		Proto: "HTTP/2.0", Method: h.method, Host: cmp.Or(h.authority, h.fields.Get("host")), Target: h.path, Header: slices.Clone(h.fields),
		WebSocket: h.method == "CONNECT" && strings.EqualFold(h.protocol, "websocket"),
	}
}

func (h *h2Head) newDecoder() *hpack.Decoder {
	d := hpack.NewDecoder(defaultTableSize, h.add)
	// An encoder announces the size that it really uses, so the settings that
	// permit it need not be followed.
	d.SetAllowedMaxDynamicTableSize(MaxTable)
	d.SetMaxStringLength(MaxHead)
	return d
}

func (h *h2Head) decode(d *hpack.Decoder, block []byte) error {
	*h = h2Head{fields: h.fields[:0]}
	for len(block) > 0 {
		// A block may start with two changes of table size, but hpack takes only
		// one, so each is given to it as a block of its own.
		n := tableUpdateLen(block)
		if n == 0 {
			n = len(block)
		}
		if _, err := d.Write(block[:n]); err != nil || d.Close() != nil {
			return malformed("an HTTP/2 header block cannot be decoded")
		}
		block = block[n:]
	}
	return h.err
}

// tableUpdateLen measures the table size update that starts b, if one does.
func tableUpdateLen(b []byte) int {
	if b[0]&0xe0 != 0x20 {
		return 0
	}
	n := 1
	for more := b[0] == 0x3f; more && n < len(b); n++ {
		more = b[n]&0x80 != 0
	}
	return n
}

func (h *h2Head) add(f hpack.HeaderField) {
	if h.err != nil {
		return
	}
	h.size += len(f.Name) + len(f.Value)
	if h.size > MaxHead {
		h.err = errHeadSize
		return
	}
	switch f.Name {
	case ":method":
		h.method = f.Value
	case ":authority":
		h.authority = f.Value
	case ":path":
		h.path = f.Value
	case ":protocol":
		h.protocol = f.Value
	case ":status":
		h.status = f.Value
	case ":scheme":
	default:
		if len(h.fields) == MaxFields {
			h.err = errFields
			return
		}
		h.fields = append(h.fields, Field{strings.ToLower(f.Name), f.Value})
	}
}
