package wire

type chunkState uint8

const (
	chunkSize      chunkState = iota
	chunkExtension            // the rest of the size line
	chunkData
	chunkEnd // the line break after the data
	chunkTrailer
)

// chunks undoes the chunked transfer coding. It buffers nothing.
type chunks struct {
	state    chunkState
	left     int64
	nonEmpty bool // the size has a digit, or the trailer line has text
	skipped  int  // framing bytes since the last data
}

// next reads up to the end of the first piece of data in p. Over is set at the
// end of the trailers.
func (c *chunks) next(p []byte) (data, rest []byte, over bool, err error) {
	for i, b := range p {
		if c.state == chunkData {
			end := i + int(min(int64(len(p)-i), c.left))
			c.left -= int64(end - i)
			if c.left == 0 {
				*c = chunks{state: chunkEnd}
			}
			return p[i:end], p[end:], false, nil
		}
		c.skipped++
		if c.skipped > MaxHead {
			return nil, nil, false, errHeadSize
		}
		switch c.state {
		case chunkSize:
			if digit, ok := hexDigit(b); ok && c.left < 1<<58 {
				c.left, c.nonEmpty = c.left<<4|digit, true
				continue
			}
			endsSize := b == '\r' || b == '\n' || b == ';' || b == ' ' || b == '\t'
			if !c.nonEmpty || !endsSize {
				return nil, nil, false, malformed("bad chunk size")
			}
			c.state = chunkExtension
			fallthrough
		case chunkExtension:
			if b == '\n' {
				c.state, c.nonEmpty = chunkData, false
				if c.left == 0 {
					c.state = chunkTrailer
				}
			}
		case chunkEnd:
			if b == '\n' {
				c.state = chunkSize
			} else if b != '\r' {
				return nil, nil, false, malformed("a chunk is longer than its size")
			}
		case chunkTrailer:
			if b == '\n' && !c.nonEmpty {
				return nil, p[i+1:], true, nil
			}
			if b != '\r' {
				c.nonEmpty = b != '\n'
			}
		}
	}
	return nil, nil, false, nil
}

func hexDigit(b byte) (int64, bool) {
	switch lower := b | 0x20; {
	case '0' <= b && b <= '9':
		return int64(b - '0'), true
	case 'a' <= lower && lower <= 'f':
		return int64(lower-'a') + 10, true
	}
	return 0, false
}
