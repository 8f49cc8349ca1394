package files

import (
	"strings"
	"testing"
)

func TestReadText(t *testing.T) {
	for name, in := range map[string]string{
		"plain":            "aé\n",
		"CRLF":             "aé\r\n",
		"CR":               "aé\r",
		"UTF-8 mark":       "\xef\xbb\xbfaé\n",
		"UTF-16LE":         "\xff\xfea\x00\xe9\x00\n\x00",
		"UTF-16BE":         "\xfe\xff\x00a\x00\xe9\x00\n",
		"UTF-16LE no mark": "a\x00\xe9\x00\n\x00",
		"UTF-16BE no mark": "\x00a\x00\xe9\x00\n",
		"UTF-32LE":         "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00",
	} {
		if got, err := ReadText(strings.NewReader(in), 1024); err != nil || string(got) != "aé\n" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if _, err := ReadText(strings.NewReader(strings.Repeat("a", 1025)), 1024); err == nil {
		t.Error("a file past the limit was accepted")
	}
}
