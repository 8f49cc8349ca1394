// Package trace exports calls to files and imports them from files: hmeter's own
// JSONL and CSV, HAR, and the traces of claude-code-inspector.
package trace

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"

	"github.com/hmeter/hmeter/internal/base/tty"
	"github.com/hmeter/hmeter/internal/data/conversation"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/store"
)

// Format names a kind of file.
type Format string

// The formats.
const (
	JSONL     Format = "jsonl"
	CSV       Format = "csv"
	HAR       Format = "har"
	CCI       Format = "cci"
	CCIMerged Format = "cci-merged"
)

// Formats lists them all.
var Formats = []Format{JSONL, CSV, HAR, CCI, CCIMerged}

// An Export writes out a selection of calls, one at a time.
type Export struct {
	Records    iter.Seq2[*store.Record, error]
	Filter     *recording.Filter
	Recordings *recording.Reader

	Calls      int // how many were written
	Unrecorded int // how many of those lack traffic that the format has room for
}

// each calls write for every selected record, with its recording if traffic is set and there is one.
func (e *Export) each(traffic bool, write func(*store.Record, *recording.Call) error) error {
	for rec, err := range e.Records {
		if err != nil {
			return err
		}
		if ok, err := e.Filter.Match(rec); err != nil {
			return err
		} else if !ok {
			continue
		}
		var call *recording.Call
		if traffic {
			if call, err = e.Recordings.Load(rec); err != nil {
				return err
			}
			if call == nil {
				e.Unrecorded++
			}
		}
		if err := write(rec, call); err != nil {
			return err
		}
		e.Calls++
	}
	return nil
}

// Write writes the calls in a format.
func (e *Export) Write(out io.Writer, format Format) error {
	w := bufio.NewWriterSize(out, 64<<10)
	enc := json.NewEncoder(tty.JSON(w))
	enc.SetEscapeHTML(false)
	var err error
	switch format {
	case JSONL:
		err = e.each(false, func(r *store.Record, _ *recording.Call) error { return enc.Encode(r) })
	case CSV:
		err = e.writeCSV(w)
	case HAR:
		err = e.writeHAR(w, enc)
	case CCI:
		err = e.each(true, func(r *store.Record, c *recording.Call) error { return writeCCI(enc, r, orPlaceholder(r, c)) })
	case CCIMerged:
		err = e.each(true, func(r *store.Record, c *recording.Call) error { return enc.Encode(merged(r, orPlaceholder(r, c))) })
	default:
		err = fmt.Errorf("unknown format %q", format)
	}
	if err != nil {
		return err
	}
	return w.Flush()
}

// Split writes a text file for each call into a folder. Only the caller can read them.
func (e *Export) Split(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return e.each(true, func(r *store.Record, call *recording.Call) error {
		var c *conversation.Conversation
		if call != nil {
			c = conversation.Read(r, call)
		}
		var text bytes.Buffer
		if err := conversation.WriteText(&text, r, c, true); err != nil {
			return err
		}
		name := r.Time.UTC().Format("20060102T150405.000Z-") + strings.ReplaceAll(r.ID, "/", "_") + ".txt"
		return root.WriteFile(name, text.Bytes(), 0o600)
	})
}
