package meter

import (
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hmeter/hmeter/internal/usage/mask"
)

// The most bytes of captured text that a record keeps.
const (
	maxMethod = 16
	maxID     = 128
	maxName   = 256
	maxPath   = 512
)

// A secret is a request's credential.
type secret string

// fingerprint tells keys apart, and is too short to identify or recover one.
func (s secret) fingerprint() string {
	if s == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:4])
}

// shortestSecret keeps a placeholder key, such as "ollama", from masking words.
const shortestSecret = 12

// clean returns a valid, bounded copy of text, without the secret or any key.
func (s secret) clean(text string, limit int) string {
	if len(s) >= shortestSecret {
		text = strings.ReplaceAll(text, string(s), mask.Blank)
	}
	text = strings.ToValidUTF8(mask.Text(text), "\ufffd")
	if len(text) <= limit {
		// The text may be a slice of a whole head, credentials and all.
		return strings.Clone(text)
	}
	end := limit - len("…")
	for !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end] + "…"
}

// cleanModel also catches arguments in the wrong order: a prompt where the model
// should be.
func (s secret) cleanModel(name string) string {
	if strings.ContainsAny(name, "\r\n") || strings.Count(name, " ") > 3 {
		return mask.Blank
	}
	return s.clean(name, maxName)
}

// cleanPath masks the segments that look like keys, which some gateways take in
// the path and which a mistyped URL may leave there.
func (s secret) cleanPath(path string) string {
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		if looksLikeKey(segment) {
			segments[i] = mask.Blank
		}
	}
	return s.clean(strings.Join(segments, "/"), maxPath)
}

// objectPrefixes begin the providers' ids of things, which are not secret.
var objectPrefixes = []string{
	"resp_", "msg_", "msgbatch_", "batch_", "file_", "file-", "conv_", "cntr_", "cfile_", "vs_", "thread_", "run_",
	"asst_", "chatcmpl-", "ftjob-", "video_", "skill_", "container_", "session_",
}

// opaqueRun is the length of the shortest keys that have no prefix.
const opaqueRun = 32

func looksLikeKey(segment string) bool {
	if plain, err := url.PathUnescape(segment); err == nil && plain != segment {
		if mask.Text(plain) != plain {
			return true
		}
		segment = plain
	}
	if strings.Contains(segment, "=") {
		return true // a query that lost its question mark
	}
	for word := range strings.FieldsFuncSeq(segment, func(r rune) bool { return strings.ContainsRune(":;&?,@ /", r) }) {
		object := func(prefix string) bool { return strings.HasPrefix(word, prefix) }
		if longestRun(word) >= opaqueRun && !slices.ContainsFunc(objectPrefixes, object) {
			return true
		}
	}
	return false
}

// longestRun measures the longest run of ASCII letters and digits.
func longestRun(s string) int {
	longest, run := 0, 0
	for _, c := range []byte(s) {
		run++
		if (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z') {
			run = 0
		}
		longest = max(longest, run)
	}
	return longest
}
