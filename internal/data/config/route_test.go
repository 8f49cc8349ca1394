package config

import (
	"strings"
	"testing"
)

func TestForcedRoute(t *testing.T) {
	c, err := Parse([]byte(`route = [
		{exe = "app.js", host = "API.openai.com.", via = "Pass"},
		{exe = "/opt/*/java", via = "tls"},
		{exe = "python3*", via = "tap"},
		{host = "*.openai.azure.com", via = "pass"}]`))
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range [][4]string{
		{"/usr/bin/node", "app.js", "api.openai.com", ViaPass},
		{"/usr/bin/node", "app.js", "api.anthropic.com", ""},
		{"/opt/jdk/java", "bot.jar", "x.openai.azure.com", ViaTLS},
		{"/usr/bin/java", "bot.jar", "openai.azure.com", ""},
		{"/usr/bin/python3.11", "main.py", "api.x.ai", ViaTap},
		{"", "", "x.openai.azure.com", ViaPass},
	} {
		if got := c.ForcedRoute(r[0], r[1], r[2]); got != r[3] {
			t.Errorf("%q: got %q", r, got)
		}
	}
}

func TestBadRoutesAndProjects(t *testing.T) {
	for text, want := range map[string]string{
		`route = [{via = "tls"}]`:                         "needs an exe or a host",
		`route = [{exe = "curl", via = "on"}]`:            `"tls", "tap" or "pass"`,
		`route = [{exe = "bin/curl", via = "tls"}]`:       "start with /",
		`route = [{host = "https://a.com", via = "tls"}]`: "not a host name",
		`project = [{name = "a"}]`:                        "needs a path",
		`project = [{path = "work"}]`:                     "start with / or ~/",
		`project = [{path = "/a/**/b"}]`:                  "not a valid pattern",
		`project = [{path = "/a/[b"}]`:                    "not a valid pattern",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}
