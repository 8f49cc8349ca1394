package mask

import (
	"bytes"
	"strings"
	"sync"
)

const (
	// minRun is the length of the shortest key. Text without such a run of key
	// characters, which is most text, is skipped in strides of that length.
	minRun = 16
	// A run longer than blobRun is taken for encoded data, such as an image, where
	// any short prefix turns up by chance.
	blobRun        = 512
	distinctPrefix = 7
)

const (
	digit = 1 << iota
	upper
	lower
	joiner // - _
	other  // . + / ~

	alnum   = digit | upper | lower
	word    = alnum | joiner
	keyChar = word | other
)

var class = func() (t [256]uint8) {
	for c := range 26 {
		t['a'+c], t['A'+c], t['0'+c%10] = lower, upper, digit
	}
	t['-'], t['_'] = joiner, joiner
	t['.'], t['+'], t['/'], t['~'] = other, other, other, other
	return t
}()

// A keyPattern is a kind of key: a prefix, then at least tail characters of a class.
type keyPattern struct {
	prefix string
	tail   int
	chars  uint8
}

var keyPatterns = [...]keyPattern{
	// Model providers.
	{"sk-ant-", 9, word}, {"sk-proj-", 8, word}, {"sk-svcacct-", 8, word}, {"sk-admin-", 8, word}, {"sk-or-v1-", 8, word},
	{"sk-", 16, word}, {"sess-", 32, alnum}, {"ek_", 24, alnum}, {"rt_", 40, keyChar},
	{"gsk_", 20, alnum}, {"xai-", 32, alnum}, {"pplx-", 32, alnum}, {"csk-", 32, alnum}, {"hf_", 30, alnum},
	{"fw_", 20, alnum}, {"tgp_v1_", 20, word}, {"pa-", 43, word}, {"nvapi-", 32, word}, {"r8_", 32, alnum},
	{"xai-realtime-client-secret-", 8, word}, {"xai-client-secret.", 8, keyChar}, {"xai-token-", 16, word},
	// Google and AWS.
	{"auth_tokens/", 12, word}, {"voicekey_", 16, word},
	{"AIza", 30, word}, {"ya29.", 20, keyChar}, {"1//0", 30, word}, {"GOCSPX-", 20, word},
	{"AKIA", 16, digit | upper}, {"ASIA", 16, digit | upper}, {"ABSK", 60, keyChar}, {"bedrock-api-key-", 30, keyChar},
	// What else is found in a repository's files.
	{"ghp_", 30, alnum}, {"gho_", 30, alnum}, {"ghu_", 30, alnum}, {"ghs_", 30, alnum}, {"ghr_", 30, alnum},
	{"github_pat_", 30, word}, {"glpat-", 20, word}, {"npm_", 36, alnum}, {"pypi-AgE", 40, word},
	{"xoxb-", 20, word}, {"xoxp-", 20, word}, {"xapp-", 20, word},
	{"sk_live_", 16, alnum}, {"sk_test_", 16, alnum}, {"rk_live_", 16, alnum}, {"whsec_", 24, alnum},
	{jwtPrefix, 24, keyChar},
}

const jwtPrefix = "eyJ"

// prefixBitmap has a bit for the first two bytes of each prefix.
var prefixBitmap = sync.OnceValue(func() *[256][2]uint64 {
	var t [256][2]uint64
	for _, s := range keyPatterns {
		t[s.prefix[0]][s.prefix[1]>>6] |= 1 << (s.prefix[1] & 63)
	}
	return &t
})

// blankPatterns blanks whatever looks like a credential in text, which may be JSON.
func blankPatterns(b []byte) {
	blankPrivateKeys(b)
	blankURLs(b)
	for start := 0; start+minRun <= len(b); {
		i := start + minRun - 1
		for i >= start && class[b[i]] != 0 {
			i--
		}
		if i >= start {
			start = i + 1
			continue
		}
		end := start + span(b[start:], keyChar)
		blankRun(b, start, end)
		start = end + 1
	}
}

// span measures the characters of a class that start b.
func span(b []byte, chars uint8) int {
	for i, c := range b {
		if class[c]&chars == 0 {
			return i
		}
	}
	return len(b)
}

func classes(b []byte) (all uint8) {
	for _, c := range b {
		all |= class[c]
	}
	return all
}

func hasDigit(b []byte) bool {
	for _, c := range b {
		if class[c] == digit {
			return true
		}
	}
	return false
}

// looksRandom reports whether b has a long run of letters and digits that is no word, name or number.
func looksRandom(b []byte) bool {
	for len(b) >= minRun {
		run := b[:span(b, word)]
		// Words are joined, and change between letters and digits, or from lower to upper case, only now and then.
		changes := 0
		for i := 1; i < len(run); i++ {
			before, now := class[run[i-1]], class[run[i]]
			if before != now && (before|now)&joiner == 0 && (before != upper || now != lower) {
				changes++
			}
		}
		if len(run) >= minRun && changes >= min(len(run)/5+1, 8) {
			return true
		}
		b = b[min(len(run)+1, len(b)):]
	}
	return false
}

// blankRun blanks the keys in a whole run of key characters.
func blankRun(b []byte, start, end int) {
	start = pastEscape(b, start)
	if hasDigit(b[start:end]) && suspectName(nameBefore(b, start)) {
		blank(b, start, end)
		return
	}
	opens := prefixBitmap()
	run := b[start:end]
	for i := 0; i+minRun <= len(run); i++ {
		if next := run[i+1]; opens[run[i]][next>>6&1]&(1<<(next&63)) == 0 {
			continue
		}
		if n := keyAt(run, i); n > 0 {
			blank(b, start+i, start+i+n)
			i += n - 1
		}
	}
}

// keyAt measures the key that starts at run[i], if one does.
func keyAt(run []byte, i int) int {
	for _, s := range &keyPatterns {
		if run[i] != s.prefix[0] || !bytes.HasPrefix(run[i:], []byte(s.prefix)) {
			continue
		}
		distinct := len(s.prefix) >= distinctPrefix
		if !distinct && i > 0 && len(run) > blobRun {
			continue
		}
		tail := run[i+len(s.prefix):]
		tail = tail[:span(tail, s.chars)]
		glued := i > 0 && class[run[i-1]]&alnum != 0
		switch mix := classes(tail) & alnum; {
		case len(tail) < s.tail:
		case s.prefix == jwtPrefix && bytes.Count(tail, []byte(".")) < 2: // only JSON in base64
		case !distinct && mix == lower && span(tail, alnum) < minRun: // words, as in sk-learn-pipeline-example
		case !distinct && glued && len(s.prefix) < 4 && (len(tail) < 32 || mix != alnum): // as in task-2026-01-01-notes
		default:
			return len(s.prefix) + len(tail)
		}
	}
	return 0
}

// nameBefore returns the name that b[at:] is assigned to, as in NAME=value,
// "name": "value" or Bearer value.
func nameBefore(b []byte, at int) []byte {
	const reach = 32
	b = b[max(0, at-reach):at]
	named := b
	for len(named) > 0 && strings.IndexByte(" \t\"'`\\:=", named[len(named)-1]) >= 0 {
		named = named[:len(named)-1]
	}
	i := len(named)
	for i > 0 && class[named[i-1]]&word != 0 {
		i--
	}
	name := named[pastEscape(named, i):]
	if !bytes.ContainsAny(b[len(named):], ":=") && !isScheme(string(name)) {
		return nil
	}
	return name
}

func blankPrivateKeys(b []byte) {
	for {
		var found bool
		_, b, found = bytes.Cut(b, []byte("VATE KEY-----"))
		if !found { // starting at a rare letter makes the search faster
			return
		}
		n := 0
		for n < len(b) && b[n] != '-' && (class[b[n]] != 0 || bytes.IndexByte([]byte("=\\ \t\r\n"), b[n]) >= 0) {
			n++
		}
		// The END line matches too, and prose may follow it.
		if key := bytes.TrimRight(b[:n], `\`); holdsRun(key) {
			fill(key)
		}
		b = b[n:]
	}
}

// holdsRun reports whether a long run of key characters begins in b's first bytes.
func holdsRun(b []byte) bool {
	for i := range min(len(b), 2*minRun) {
		if span(b[i:], keyChar) >= minRun {
			return true
		}
	}
	return false
}

// pastEscape moves an offset out of the JSON escape that it may be inside.
func pastEscape(b []byte, at int) int {
	for back := 1; back <= min(at, 5); back++ {
		i := at - back
		if b[i] != '\\' || i+1 == len(b) {
			continue
		}
		if b[i+1] == 'u' {
			return min(len(b), i+6)
		}
		if back == 1 && bytes.IndexByte([]byte("nrtbf/"), b[at]) >= 0 {
			return at + 1
		}
		break
	}
	return at
}

// blank fills b[start:end], but leaves whole an escape that starts before it.
func blank(b []byte, start, end int) { fill(b[min(end, pastEscape(b, start)):end]) }

// fill keeps line breaks, which may be framing.
func fill(b []byte) {
	for i, c := range b {
		if c != '\n' && c != '\r' {
			b[i] = '*'
		}
	}
}
