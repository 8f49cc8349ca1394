package mask

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
)

// eventStream masks an AWS event stream, with the base64 that Bedrock wraps a
// model's events in, and renews the checksums.
func (c *Call) eventStream(body []byte) {
	const prelude, checksum = 12, 4
	type wrapped struct{ encoded, plain []byte }
	var messages, texts [][]byte
	var wraps []wrapped
	for len(body) >= prelude+checksum {
		size, headers := int(binary.BigEndian.Uint32(body)), int(binary.BigEndian.Uint32(body[4:]))
		if size > len(body) || size < prelude+headers+checksum {
			break
		}
		payload := body[prelude+headers : size-checksum]
		c.blankText(body[prelude : prelude+headers])
		if _, rest, ok := bytes.Cut(payload, []byte(`"bytes":`)); ok {
			encoded, _, _ := bytes.Cut(bytes.TrimLeft(rest, ` "`), []byte(`"`))
			if plain, err := base64.StdEncoding.AppendDecode(nil, encoded); err == nil {
				payload, wraps = plain, append(wraps, wrapped{encoded, plain})
			}
		}
		messages, texts, body = append(messages, body[:size]), append(texts, payload), body[size:]
	}
	clear(body) // part of a message, which cannot be unwrapped
	c.documents(texts, true, 0)
	for _, w := range wraps {
		base64.StdEncoding.Encode(w.encoded, w.plain)
	}
	for _, m := range messages {
		end := len(m) - checksum
		binary.BigEndian.PutUint32(m[end:], crc32.ChecksumIEEE(m[:end]))
	}
}
