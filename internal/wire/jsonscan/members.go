package jsonscan

import (
	"encoding/binary"
	"math/bits"
)

// members is a fast path for the commonest JSON: members with an unescaped key and a
// short, unescaped value, all within p. It starts at a key, and leaves all else to the
// state machine. Without it and plainEnd, Chat streams are metered at about 250 MB/s
// and not 450, which misses the limit of 300.
func (s *Scanner[T]) members(p []byte) []byte {
	object := s.stack[len(s.stack)-1].node
	for len(p) > 0 && p[0] == '"' {
		end := plainEnd(p, 1)
		if end < 0 || end+3 >= len(p) || p[end+1] != ':' {
			break
		}
		at, start := object.member(p[1:end]), end+2
		if p[start] == ' ' {
			start++
		}
		switch c := p[start]; {
		case c == '"':
			end = plainEnd(p, start+1)
		case class[c] == 0:
			end = wordEnd(p, start) - 1
			if end == len(p)-1 || end-start >= maxToken {
				end = -1
			}
		default:
			end = -1
		}
		if end < 0 {
			s.state, s.at = wantValue, at
			return p[start:]
		}
		if at != nil && at.do != nil {
			if p[start] == '"' {
				at.do(s.target, Value{Kind: String, Text: p[start+1 : end], First: true, Last: true})
			} else {
				at.do(s.target, wordValue(p[start:end+1]))
			}
			if s.state == stopped {
				return nil
			}
		}
		p = p[end+1:]
		if len(p) == 0 || p[0] != ',' {
			s.state = wantComma
			break
		}
		p = p[1:]
	}
	return p
}

// plainEnd returns the index of the quote that ends a short string without
// escapes, or -1. It looks at eight bytes at a time, which for keys and ids is
// faster than a call of IndexByte.
func plainEnd(p []byte, from int) int {
	const ones, highs, short = 0x0101010101010101, 0x8080808080808080, 64
	for i := from; i+8 <= len(p) && i < from+short; i += 8 {
		w := binary.LittleEndian.Uint64(p[i:])
		quotes, slashes := w^(ones*'"'), w^(ones*'\\')
		// The lowest bit set marks the first zero byte of either.
		if found := ((quotes-ones)&^quotes | (slashes-ones)&^slashes) & highs; found != 0 {
			i += bits.TrailingZeros64(found) / 8
			if p[i] == '"' {
				return i
			}
			break
		}
	}
	return -1
}

func wordEnd(p []byte, from int) int {
	for from < len(p) && class[p[from]] == 0 {
		from++
	}
	return from
}

func wordValue(text []byte) Value {
	v := Value{Kind: Number, Text: text}
	switch string(text) {
	case "null":
		v.Kind = Null
	case "false":
		v.Kind = False
	case "true":
		v.Kind = True
	}
	return v
}
