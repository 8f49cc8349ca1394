// Package eventstream splits an AWS event stream into its messages as it
// arrives. It keeps no payload in memory.
package eventstream

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// A message is its total length, its headers' length and a checksum of those
// two, then headers, payload and a checksum of all before it.
const (
	preludeSize  = 12
	checksumSize = 4
	maxHeaders   = 128 << 10 // the format's own limit
)

// ErrMalformed reports impossible lengths or a wrong checksum.
var ErrMalformed = errors.New("malformed AWS event stream")

// A Sink receives messages. What it is given is valid only during the call.
type Sink interface {
	// Message begins a message, with its :message-type and :event-type headers.
	Message(messageType, eventType []byte)
	// Payload delivers a piece of the payload, ahead of its checksum.
	Payload(p []byte)
}

type part uint8

const (
	prelude part = iota
	headers
	payload
	checksum
	failed
)

// A Decoder reads one stream. Its zero value is ready.
type Decoder struct {
	part        part
	held        []byte // the start of a part that is split between writes
	headersSize int
	payloadLeft int64
	sum         uint32
}

// Write reads the next piece of the stream. Once it has failed, it always fails.
func (d *Decoder) Write(p []byte, sink Sink) error {
	for {
		var b []byte
		ok := false
		switch d.part {
		case prelude:
			if b, p, ok = d.take(p, preludeSize); ok {
				d.begin(b)
			}
		case headers:
			if b, p, ok = d.take(p, d.headersSize); ok {
				d.sum, d.part = crc32.Update(d.sum, crc32.IEEETable, b), payload
				if !readHeaders(b, sink) {
					d.part = failed
				}
			}
		case payload:
			if n := min(int64(len(p)), d.payloadLeft); n > 0 {
				d.sum = crc32.Update(d.sum, crc32.IEEETable, p[:n])
				sink.Payload(p[:n])
				p, d.payloadLeft = p[n:], d.payloadLeft-n
			}
			if ok = d.payloadLeft == 0; ok {
				d.part = checksum
			}
		case checksum:
			if b, p, ok = d.take(p, checksumSize); ok {
				d.part = prelude
				if binary.BigEndian.Uint32(b) != d.sum {
					d.part = failed
				}
			}
		case failed:
			return ErrMalformed
		}
		if !ok {
			return nil
		}
	}
}

// take returns the next n bytes once they have all arrived.
func (d *Decoder) take(p []byte, n int) (b, rest []byte, ok bool) {
	if len(d.held) == 0 && len(p) >= n {
		return p[:n], p[n:], true
	}
	more := min(n-len(d.held), len(p))
	d.held = append(d.held, p[:more]...)
	if len(d.held) < n {
		return nil, nil, false
	}
	b, d.held = d.held, d.held[:0]
	return b, p[more:], true
}

func (d *Decoder) begin(b []byte) {
	total, size := int64(binary.BigEndian.Uint32(b)), int64(binary.BigEndian.Uint32(b[4:]))
	d.headersSize, d.payloadLeft = int(size), total-size-preludeSize-checksumSize
	sum := crc32.ChecksumIEEE(b[:8])
	d.sum, d.part = crc32.Update(sum, crc32.IEEETable, b[8:]), headers
	if sum != binary.BigEndian.Uint32(b[8:]) || size > maxHeaders || d.payloadLeft < 0 {
		d.part = failed
	}
}

// valueSizes gives the size of a header's value by its type: true, false, four
// integers, bytes, string, timestamp, UUID. With -1 the value states its size.
var valueSizes = [...]int{0, 0, 1, 2, 4, 8, -1, -1, 8, 16}

// readHeaders passes a message's headers on, and says whether they are well formed.
func readHeaders(b []byte, sink Sink) bool {
	var messageType, eventType []byte
	for len(b) > 0 {
		end := 1 + int(b[0])
		if len(b) <= end || int(b[end]) >= len(valueSizes) {
			return false
		}
		name, size := b[1:end], valueSizes[b[end]]
		b = b[end+1:]
		if size < 0 && len(b) >= 2 {
			size, b = int(binary.BigEndian.Uint16(b)), b[2:]
		}
		if size < 0 || size > len(b) {
			return false
		}
		switch string(name) {
		case ":message-type":
			messageType = b[:size]
		case ":event-type":
			eventType = b[:size]
		}
		b = b[size:]
	}
	sink.Message(messageType, eventType)
	return true
}
