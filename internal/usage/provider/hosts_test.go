package provider

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/capture"
)

func ownHosts() *Hosts {
	return NewHosts([]ConfiguredHost{
		{Name: "LLM.example.com.", Port: 8443, Provider: "openai"},
		{Name: "*.gw.example.com"},
		{Name: "*.claude.gw.example.com", Provider: "anthropic"},
		{Name: "localhost", Port: 11434, Plain: true},
		{Name: "0:0::1", Port: 11434, Plain: true},
		{Name: "bedrock-runtime.us-east-1.amazonaws.com"},
	})
}

func TestLookup(t *testing.T) {
	h := ownHosts()
	for _, c := range []struct {
		host string
		port uint16
		want string
	}{
		{"api.anthropic.com", 443, "anthropic"},
		{"API.Anthropic.com.", 443, "anthropic"},
		{"api.anthropic.com", 8443, ""},
		{"x.api.anthropic.com", 443, ""},
		{"api.anthropic.com.example.com", 443, ""},
		{"chatgpt.com", 443, "openai"},
		{"ab.chatgpt.com", 443, ""},
		{"acme.openai.azure.com", 443, "azure"},
		{"acme.privatelink.openai.azure.com", 443, "azure"},
		{"openai.azure.com", 443, ""},
		{".openai.azure.com", 443, ""},
		{"europe-west4-aiplatform.googleapis.com", 443, "vertex"},
		{"storage.googleapis.com", 443, ""},
		{"bedrock-runtime.us-east-1.amazonaws.com", 443, "bedrock"},
		{"s3.us-east-1.amazonaws.com", 443, ""},
		{"llm.example.com", 8443, "openai"},
		{"llm.example.com", 443, ""},
		{"a.gw.example.com", 443, Custom},
		{"a.claude.gw.example.com", 443, "anthropic"},
		{"localhost", 11434, "ollama"},
		{"[::1]", 11434, "ollama"},
		{"127.0.0.1", 11434, ""},
		{"", 443, ""},
	} {
		if got := h.Lookup(c.host, c.port); got != c.want {
			t.Errorf("Lookup(%q, %d) = %q, want %q", c.host, c.port, got, c.want)
		}
	}
	if got := NewHosts(nil).Lookup("localhost", 11434); got != "" {
		t.Errorf("a local Ollama is metered as %q without being listed", got)
	}
}

func TestConstraintsCoverOnlyMeteredHosts(t *testing.T) {
	h := ownHosts()
	permitted := func(host string) bool {
		return slices.ContainsFunc(h.Constraints(), func(c string) bool { return host == c || strings.HasSuffix(host, "."+c) })
	}
	for _, n := range h.Names() {
		if want := n.Host != "localhost"; permitted(n.Host) != want {
			t.Errorf("permitted(%s) = %t", n.Host, !want)
		}
	}
	for _, host := range []string{"s3.us-east-1.amazonaws.com", "storage.googleapis.com", "portal.azure.com", "auth.openai.com", "example.com"} {
		if permitted(host) {
			t.Errorf("the CA could vouch for %s", host)
		}
	}
}

func TestResolveLeavesOutRegions(t *testing.T) {
	h := ownHosts()
	for host, want := range map[string]bool{
		"api.openai.com": true, "bedrock-runtime.us-east-1.amazonaws.com": true,
		"bedrock-runtime.us-west-2.amazonaws.com": false, "us-east5-aiplatform.googleapis.com": false,
	} {
		if slices.Contains(h.Resolve(), capture.Name{Host: host, Port: 443}) != want {
			t.Errorf("%s resolved at start: %t", host, !want)
		}
	}
	if want := []netip.AddrPort{netip.MustParseAddrPort("[::1]:11434")}; !slices.Equal(h.Addrs(), want) {
		t.Errorf("Addrs() = %v, want %v", h.Addrs(), want)
	}
}
