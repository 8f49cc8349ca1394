// Package sse splits a stream of server-sent events as it arrives. It keeps no
// line in memory, and passes on only the data fields.
package sse

import "bytes"

// A Sink receives the data of events.
type Sink interface {
	// Data delivers a piece of an event's data, valid only during the call.
	Data(p []byte)
	// EndEvent follows the data of each event that has any.
	EndEvent()
}

const field = "data:"

// Past the field's name, a line is in one of these states.
const (
	valueStart = len(field) + iota
	inValue
	otherLine
)

var newline = []byte{'\n'}

// A Decoder reads one stream. Its zero value is ready.
type Decoder struct {
	line    int  // how much of field the line has matched, or a state past that
	hasData bool // the event has had a data line
	afterCR bool // the last line ended with CR, so that an LF may belong to it
}

// Write reads the next piece of the stream.
func (d *Decoder) Write(p []byte, sink Sink) {
	// The next CR and LF are remembered, so that a stream that uses only one of
	// them is not searched for the other at each line.
	cr, lf := -1, -1
	for i := 0; i < len(p); {
		if cr < i {
			cr = next(p, i, '\r')
		}
		if lf < i {
			lf = next(p, i, '\n')
		}
		end := min(cr, lf)
		secondHalf := d.afterCR && lf == i
		d.afterCR = end == cr && end < len(p)
		if end > i {
			d.part(p[i:end], sink)
		}
		if end < len(p) && !secondHalf {
			d.endLine(sink)
		}
		i = end + 1
	}
}

func next(p []byte, from int, c byte) int {
	if p[from] == c {
		return from
	}
	if i := bytes.IndexByte(p[from:], c); i >= 0 {
		return from + i
	}
	return len(p)
}

// part reads some of a line.
func (d *Decoder) part(p []byte, sink Sink) {
	if d.line < len(field) {
		n := min(len(p), len(field)-d.line)
		if p[0] != field[d.line] || string(p[:n]) != field[d.line:d.line+n] {
			d.line = otherLine
			return
		}
		d.line, p = d.line+n, p[n:]
		if d.line == valueStart {
			if d.hasData {
				sink.Data(newline)
			}
			d.hasData = true
		}
	}
	if d.line == valueStart && len(p) > 0 {
		d.line = inValue
		if p[0] == ' ' {
			p = p[1:]
		}
	}
	if d.line == inValue && len(p) > 0 {
		sink.Data(p)
	}
}

func (d *Decoder) endLine(sink Sink) {
	if d.line == 0 && d.hasData {
		d.hasData = false
		sink.EndEvent()
	}
	d.line = 0
}
