package mask

import (
	"bytes"
	"slices"
)

// A place is what the keys above a value say of it.
type place uint8

const (
	inBody     place = iota
	inHeaders        // a map of headers, cookies or query parameters
	inEnv            // a map of environment variables
	inPair           // one header or variable, as an object or a list
	inSecret         // an object that holds a credential, at any depth
	inLogprobs       // where a token is a piece of text
)

// A level is an open object or array.
type level struct {
	key    []byte // of the current member; nil in an array
	owner  []byte // the key that it is under, through any arrays
	place  place
	listed bool // it is an element of an array
	// An object such as {"name": "API_KEY", "value": "…"} says in one member that another is
	// a credential, in either order.
	announced bool
	kind      []byte // its type, which every event has, and so is looked at only with a payload
	payload   []byte
}

// child returns the level of the object or array that l's current member holds.
func (l *level) child() level {
	if l.key == nil {
		if l.place == inHeaders || l.place == inEnv {
			return level{owner: l.owner, place: inPair, listed: true}
		}
		return level{owner: l.owner, place: l.place, listed: true}
	}
	return level{owner: l.key, place: l.placeOfMember()}
}

func (l *level) placeOfMember() place {
	var buf [24]byte
	name := fold(&buf, l.key)
	switch {
	case oneOf(l.owner, "properties", "$defs", "definitions", "patternProperties", "parameter_definitions"):
		return inBody // a schema, which describes a field and does not fill it
	case l.place == inSecret || l.place == inLogprobs:
		return l.place
	case l.place == inHeaders || l.place == inEnv:
		return inPair
	case endsWithAny(name, "headers", "cookies", "queryparams", "queryparameters"):
		return inHeaders
	case oneOf(name, "env", "envs", "envvars", "environmentvariables"):
		return inEnv
	case holdsSecrets(name), string(name) == "transform" && string(l.owner) == "allowlist": // Google's injected headers
		return inSecret
	case bytes.Contains(name, []byte("logprob")):
		return inLogprobs
	}
	return inBody
}

// secretPart returns the part of a string in l that is a credential by its place, or nil.
// quoted means that the JSON is itself inside a string, where it is more often a file that a
// model reads or writes than a part of an API. first means that the string starts an array.
func (l *level) secretPart(text []byte, quoted, first bool) []byte {
	secret := false
	switch l.place {
	case inHeaders, inEnv:
		if l.key == nil {
			return valueOfLine(text)
		}
		secret = !harmlessHeader(l.key) && (!quoted || l.place == inHeaders || looksRandom(text))
	case inPair:
		if l.key == nil { // ["name", "value"], or the values of one name
			secret = !harmlessHeader(l.owner) && (!first || !l.listed)
		} else {
			secret = oneOf(l.key, "value", "Value") || bytes.IndexByte(l.key, '-') > 0 && !harmlessHeader(l.key)
		}
	case inSecret:
		secret = !describesSecret(l.name()) && (!quoted || isPayload(l.name()) || looksRandom(text))
	}
	if secret || l.place != inLogprobs && isToken(l.name(), text) {
		return text
	}
	return nil
}

// name returns the nearest key.
func (l *level) name() []byte {
	if l.key == nil {
		return l.owner
	}
	return l.key
}

// announce takes a string member, unescaped and as it is, and returns the object's payload once that is known to be
// a credential.
func (l *level) announce(label, text []byte) (secret []byte) {
	switch {
	case l.place == inLogprobs:
	case string(l.key) == "type":
		l.kind = label
	case oneOf(l.key, "name", "key", "object") && namesSecret(label):
		l.announced = true
	case isPayload(l.key):
		l.payload = text
	}
	if l.payload != nil && (l.announced || namesSecret(l.kind)) {
		secret, l.payload = l.payload, nil
	}
	return secret
}

// valueOfLine returns the value of "Name: value" or "NAME=value". A list of other strings,
// such as the headers of a table, has none.
func valueOfLine(text []byte) []byte {
	n := span(text, word)
	if n == 0 || n == len(text) || text[n] != ':' && text[n] != '=' || harmlessHeader(text[:n]) {
		return nil
	}
	return bytes.TrimLeft(text[n+1:], " ")
}

// secretField reports whether a field of a form is a credential. SDKs spell a nested field as
// tools[0][headers][x-key].
func secretField(name, value []byte) bool {
	var l level
	for key := range bytes.FieldsFuncSeq(name, func(r rune) bool { return r == '[' || r == ']' }) {
		if span(key, digit) == len(key) {
			continue
		}
		if l.key != nil {
			l = l.child()
		}
		l.key = key
	}
	return secretName(l.key) || l.secretPart(value, false, false) != nil
}

// isEndpoint reports whether a URL at this path names a server that the provider is to call,
// such as an MCP server or a webhook. Those often take a key in a form of their own.
func isEndpoint(path []level) bool {
	var buf [24]byte
	name := fold(&buf, path[len(path)-1].name())
	if endsWithAny(name, "serverurl", "endpoint", "endpointurl", "baseurl", "tokenurl", "webhookurl", "callbackurl", "uploadurl") {
		return true
	}
	return oneOf(name, "url", "uri", "uris") && (len(path) == 1 || slices.ContainsFunc(path, func(l level) bool {
		return l.place == inSecret || oneOf(fold(&buf, l.key), "tools", "mcp", "mcpservers", "webhook", "webhooks", "webhookconfig")
	}))
}
