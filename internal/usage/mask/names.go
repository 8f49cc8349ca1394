package mask

import (
	"strings"

	"github.com/hmeter/hmeter/internal/wire"
)

// secretEndings end the names of credentials, once case and separators are dropped.
var secretEndings = [...]string{
	"apikey", "accesskey", "secretkey", "privatekey", "rawkey", "subscriptionkey", "sessionkey",
	"accesstoken", "refreshtoken", "idtoken", "authtoken", "apitoken", "sessiontoken", "securitytoken",
	"bearertoken", "subjecttoken", "authorizationtoken", "authorization",
	"secret", "password", "passwd", "passphrase", "cookie", "codeverifier", "clientassertion",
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

// secretName reports whether a name stands for a credential wherever it is found.
func secretName(name []byte) bool {
	if len(name) < len("secret") {
		return false
	}
	var buf [24]byte
	folded := fold(&buf, name)
	for _, ending := range secretEndings {
		if endsWith(folded, ending) {
			return true
		}
	}
	return false
}

// suspectName reports whether a name stands for a credential if its value looks random.
func suspectName(name []byte) bool {
	var buf [24]byte
	folded := fold(&buf, name)
	return secretName(name) || endsWith(folded, "token") && !endsWith(folded, "pagetoken") || endsWith(name, "_KEY") || isScheme(string(name))
}

func secretInQuery(name string) bool {
	name = strings.ToLower(name)
	switch name[strings.LastIndexAny(name, "-_")+1:] {
	case "key", "token", "code", "sig", "signature", "credential", "auth", "jwt", "assertion":
		return true
	}
	return false
}

func harmlessInOAuth(name []byte) bool {
	switch string(name) {
	case "grant_type", "token_type", "scope", "expires_in", "redirect_uri", "client_id", "error", "type", "api-version":
		return true
	}
	return false
}

func isScheme(s string) bool { return strings.EqualFold(s, "bearer") || strings.EqualFold(s, "basic") }

func secretHeader(f wire.Field) bool {
	switch f.Name {
	case "sec-websocket-protocol": // where a browser has to put its key
		return strings.Contains(f.Value, "key") || strings.Contains(f.Value, "token")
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
