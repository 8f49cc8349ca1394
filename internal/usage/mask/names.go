package mask

import (
	"bytes"
	"slices"
	"strings"

	"github.com/hmeter/hmeter/internal/wire"
)

// secretEndings end the names of credentials, once case and separators are dropped.
var secretEndings = [...]string{
	"apikey", "accesskey", "secretkey", "privatekey", "rawkey", "subscriptionkey", "sessionkey",
	"accesstoken", "refreshtoken", "idtoken", "authtoken", "apitoken", "sessiontoken", "securitytoken",
	"bearertoken", "subjecttoken", "authorizationtoken", "authorization",
	"secret", "password", "passwd", "passphrase", "cookie", "codeverifier", "clientassertion",
	"secretvalue", "apikeystring", "connectionstring", "accountkey", "signingkey", "encryptionkey", "webhookkey", "embeddingkey",
	"sastoken", "sessionstoken", "tunneltoken", "huggingfacetoken", "credential", "newhandle", "icepwd", "clientsdp", "serversdp",
}

// fold puts the end of name into buf, in lower case and without separators.
func fold(buf *[24]byte, name []byte) []byte {
	n := len(buf)
	for i := len(name) - 1; i >= 0 && n > 0; i-- {
		if c := name[i]; class[c]&alnum != 0 {
			n--
			buf[n] = c | 0x20
		}
	}
	return buf[n:]
}

func endsWith(b []byte, s string) bool { return len(b) >= len(s) && string(b[len(b)-len(s):]) == s }

func endsWithAny(b []byte, endings ...string) bool {
	for _, s := range endings {
		if len(b) > 0 && b[len(b)-1] == s[len(s)-1] && endsWith(b, s) { // the last letter rules out most
			return true
		}
	}
	return false
}

func oneOf(b []byte, names ...string) bool {
	for _, s := range names {
		if string(b) == s {
			return true
		}
	}
	return false
}

// secretName reports whether a name stands for a credential wherever it is found.
func secretName(name []byte) bool {
	if len(name) < len("secret") {
		return false
	}
	var buf [24]byte
	return endsWithAny(fold(&buf, name), secretEndings[:]...)
}

// holdsSecrets reports whether a folded name stands for credentials, or an object around one.
func holdsSecrets(name []byte) bool {
	return endsWithAny(bytes.TrimSuffix(name, []byte("s")), secretEndings[:]...) ||
		endsWithAny(name, "auth", "authentication", "authconfig", "authconfigs", "apikeyconfig", "sessionresumption")
}

// describesSecret reports whether a member of such an object only says what the credential is for.
func describesSecret(key []byte) bool {
	var buf [24]byte
	return oneOf(fold(&buf, key), "type", "object", "id", "name", "description", "domain", "allowedhosts", "scope", "scopes",
		"authtype", "tokentype", "secretname", "headername", "username", "clientid", "createdat", "expiresat",
		"httpelementlocation", "url", "mcpserverurl", "tokenendpoint", "tokenurl")
}

// isPayload reports whether a key is too plain to tell what it holds.
func isPayload(key []byte) bool { return oneOf(key, "value", "key", "token") }

// namesSecret reports whether the name or type of an object says that it is a credential.
func namesSecret(text []byte) bool {
	return len(text) <= 64 && span(text, keyChar) == len(text) && (suspectName(text) || string(text) == "environment_variable") &&
		!oneOf(text, "token", "basic")
}

// tokenName reports whether a name ends in "token", and is not that of a cursor.
func tokenName(name []byte) bool {
	if len(name) == 0 || name[len(name)-1]|0x20 != 'n' {
		return false
	}
	var buf [24]byte
	folded := fold(&buf, name)
	return endsWith(folded, "token") && !endsWithAny(folded, "pagetoken", "paginationtoken", "continuationtoken", "nexttoken")
}

// isToken reports whether a field is a token that grants access, and not one of a model's.
func isToken(name, text []byte) bool {
	if len(text) < minSecret || !tokenName(name) || text[0] == '<' || text[0] == ' ' { // such as <|end_of_text|>
		return false
	}
	return len(text) >= minRun || hasDigit(text)
}

// suspectName reports whether a name stands for a credential if its value looks random.
func suspectName(name []byte) bool {
	header := len(name) > len("x-key") && bytes.EqualFold(name[:2], []byte("x-")) && bytes.EqualFold(name[len(name)-4:], []byte("-key"))
	return header || secretName(name) || tokenName(name) || endsWith(name, "_KEY") || isScheme(string(name))
}

func secretInQuery(name string) bool {
	name = strings.ToLower(name)
	switch name[strings.LastIndexAny(name, "-_;")+1:] {
	case "key", "token", "code", "sig", "signature", "auth", "jwt", "assertion":
		return true
	}
	return secretName([]byte(name))
}

// harmlessHeader reports whether a header is one that HTTP defines, and that holds no credential.
func harmlessHeader(name []byte) bool {
	var buf [24]byte
	return oneOf(fold(&buf, name), "accept", "acceptencoding", "acceptlanguage", "cachecontrol", "contentlength", "contenttype", "useragent")
}

func harmlessInOAuth(name []byte) bool {
	switch string(name) {
	case "grant_type", "token_type", "scope", "expires_in", "redirect_uri", "client_id", "error", "type", "api-version":
		return true
	}
	return false
}

func isScheme(s string) bool { return strings.EqualFold(s, "bearer") || strings.EqualFold(s, "basic") }

// secretProtocols reports whether a list of subprotocols holds more than names of protocols.
func secretProtocols(list string) bool {
	const longestName = 40
	for p := range strings.SplitSeq(list, ",") {
		if len(p) > longestName || looksRandom([]byte(p)) {
			return true
		}
	}
	list = strings.ToLower(list)
	return slices.ContainsFunc([]string{"key", "token", "secret", "auth", "bearer"}, func(s string) bool { return strings.Contains(list, s) })
}

func secretHeader(f wire.Field) bool {
	switch f.Name {
	case "sec-websocket-protocol": // where a browser has to put its key
		return secretProtocols(f.Value)
	case "idempotency-key", "sec-websocket-key", "access-control-allow-credentials":
		return false
	}
	for word := range strings.FieldsFuncSeq(f.Name, func(r rune) bool { return r == '-' || r == '_' }) {
		switch word {
		case "auth", "authentication", "key", "signature", "credential", "credentials", "jwt", "assertion":
			return true
		case "token": // but not a count of tokens
			if len(f.Value) > 9 || strings.Trim(f.Value, "0123456789") != "" {
				return true
			}
		}
	}
	return secretName([]byte(f.Name))
}
