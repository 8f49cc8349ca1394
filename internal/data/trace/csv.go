package trace

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/hmeter/hmeter/internal/base/safetext"
	"github.com/hmeter/hmeter/internal/data/recording"
	"github.com/hmeter/hmeter/store"
)

func (e *Export) writeCSV(out io.Writer) error {
	w := csv.NewWriter(out)
	all := columns()
	row := make([]string, len(all))
	for i, c := range all {
		row[i] = c.name
	}
	if err := w.Write(row); err != nil {
		return err
	}
	err := e.each(false, func(r *store.Record, _ *recording.Call) (err error) {
		for i, c := range all {
			if row[i], err = cell(c.of(r)); err != nil {
				return err
			}
		}
		return w.Write(row)
	})
	w.Flush()
	return errors.Join(err, w.Error())
}

func cell(v reflect.Value) (string, error) {
	if v.Kind() == reflect.String {
		return escapeCell(v.String()), nil
	}
	b, err := json.Marshal(v.Interface())
	switch {
	case err != nil || string(b) == "null":
		return "", err
	case v.Kind() == reflect.Slice:
		return escapeCell(string(b)), nil
	}
	return strings.Trim(string(b), `"`), nil
}

// escapeCell makes text safe in a spreadsheet, in a way that unprotect can undo.
func escapeCell(s string) string {
	if strings.HasPrefix(s, "'") {
		s = "'" + s
	}
	return safetext.Cell(strings.ReplaceAll(s, `\`, `\\`))
}

func unescapeCell(s string) string {
	s = strings.TrimPrefix(s, "'")
	var b []byte
	for {
		before, after, found := strings.Cut(s, `\`)
		b = append(b, before...)
		if !found {
			return string(b)
		}
		r, _, rest, err := strconv.UnquoteChar(s[len(before):], 0)
		if err != nil {
			r, rest = '\\', after
		}
		b, s = utf8.AppendRune(b, r), rest
	}
}

// csvLayout finds the header among a file's first lines, and the separator that it uses.
func csvLayout(start []byte) (linesBefore int, separator rune, ok bool) {
	for line := range strings.Lines(string(start)) {
		for _, separator := range ",;\t|" {
			names := strings.Split(line, string(separator))
			for i := range names {
				names[i] = columnName(names[i])
			}
			if slices.Contains(names, "id") && slices.Contains(names, "usage") {
				return linesBefore, separator, true
			}
		}
		linesBefore++
	}
	return 0, 0, false
}

var underscores = strings.NewReplacer(" ", "_", "-", "_")

func columnName(s string) string {
	return underscores.Replace(strings.ToLower(strings.Trim(s, "\" \t\r\n\u00a0")))
}

func (im *importer) readCSV(in *bufio.Reader, skip int, separator rune) error {
	for range skip {
		if _, err := in.ReadSlice('\n'); err != nil {
			return err
		}
	}
	feed := &rowFeed{in: in, separator: separator}
	r := csv.NewReader(feed)
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	header, err := r.Read()
	if err != nil {
		return fmt.Errorf("line %d: %w", skip+1, err)
	}
	layout, err := matchColumns(header)
	for err == nil {
		feed.size, feed.separators = 0, 0
		start := skip + feed.lines + 1
		var row []string
		row, err = r.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			im.reject(position{"line", skip + bad.StartLine}, bad.Err)
			err = nil
		} else if errors.Is(err, errTooLong) || errors.Is(err, errTooWide) {
			im.at = position{"line", start}
			err = im.done(err)
		} else if err == nil && slices.ContainsFunc(row, filled) && !slices.Equal(row, header) {
			line, _ := r.FieldPos(0)
			im.at = position{"line", skip + line}
			err = im.done(im.readRow(layout, row))
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func filled(cell string) bool { return strings.TrimSpace(cell) != "" }

// matchColumns gives a column for each name. One that is not known has no index.
func matchColumns(header []string) ([]column, error) {
	layout := make([]column, len(header))
	names := make([]string, len(header))
	for i, s := range header {
		names[i] = columnName(s)
	}
	for _, c := range columns() {
		i := slices.Index(names, c.name)
		switch {
		case i >= 0 && slices.Contains(names[i+1:], c.name):
			return nil, fmt.Errorf("there are two columns %s; remove one", c.name)
		case i >= 0:
			layout[i] = c
		case slices.Contains(required, c.name):
			return nil, fmt.Errorf("the column %s is missing; import a whole file from `hmeter export --format csv`", c.name)
		}
	}
	return layout, nil
}

func (im *importer) readRow(layout []column, row []string) error {
	if slices.ContainsFunc(row, func(cell string) bool { return !utf8.ValidString(cell) }) {
		return errNotUTF8
	}
	var rec store.Record
	// Some programs drop empty cells from the end of a row, and others add them.
	if len(row) > len(layout) && strings.Join(row[len(layout):], "") != "" {
		return fmt.Errorf("it has %d cells, and the header %d", len(row), len(layout))
	}
	for i, c := range layout {
		if c.index == nil {
			continue
		}
		var text string
		if i < len(row) {
			text = row[i]
		}
		if len(text) > maxRecordText {
			return errLargeRecord
		}
		if kind := c.of(&rec).Kind(); kind == reflect.String || kind == reflect.Slice {
			text = unescapeCell(text)
		}
		if err := c.set(&rec, text); err != nil {
			return err
		}
	}
	return im.load(&rec)
}
