// Package replay uses recorded calls again: it answers a program's calls from
// them, or sends their requests to the provider once more.
package replay

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"mime"
	"net/url"
	"strings"
)

// A key is the hash by which a request is matched to a recorded one.
type key [sha256.Size]byte

// volatile are the top-level fields in which clients name their session or user.
var volatile = []string{"metadata", "client_metadata", "prompt_cache_key", "safety_identifier", "user", "user_prompt_id"}

// keyOf takes a URL and a body that have been masked.
func keyOf(method, rawURL, contentType string, body []byte) key {
	if u, err := url.Parse(rawURL); err == nil {
		rawURL = strings.ToLower(u.Hostname()) + u.EscapedPath() + "?" + u.Query().Encode()
	}
	if _, params, _ := mime.ParseMediaType(contentType); params["boundary"] != "" {
		body = bytes.ReplaceAll(body, []byte(params["boundary"]), nil)
	}
	return sha256.Sum256(fmt.Appendf(nil, "%s %s\n%s", method, rawURL, canonical(body)))
}

// canonical writes a JSON object with its keys in order, and leaves any other body as it is.
func canonical(body []byte) []byte {
	var object map[string]any // of any API
	dec := json.NewDecoder(bytes.NewReader(body))
	dec.UseNumber()
	if dec.Decode(&object) != nil || dec.More() {
		return body
	}
	for _, name := range volatile {
		delete(object, name)
	}
	ordered, _ := json.Marshal(object) // what was decoded can be encoded
	return ordered
}
