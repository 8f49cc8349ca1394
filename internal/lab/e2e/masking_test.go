//go:build linux

package e2e

import (
	"strings"
	"testing"
)

func TestCredentialsInBodiesAreMasked(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.up()
		const body = `{"model":"claude-sonnet-4-5","mcp_servers":[{"url":"https://h.example/?u=hunter2","headers":{"team":"hunter2"}}],"auth":{"key":"hunter2"}}`
		call := []string{"--", "curl", "-sS", messagesURL, "-H", "content-type: application/json", "-H", "sec-websocket-protocol: xai-client-secret.hunter2", "-d", body}
		answer := m.dev.must(append([]string{"hmeter", "run", "--record"}, call...)...)
		if har := m.dev.must("hmeter", "export", "--format", "har"); strings.Contains(har, "hunter2") || !strings.Contains(har, "h.example/?u=*******") {
			t.Error(har)
		}
		if again := m.dev.must(append([]string{"hmeter", "run", "--replay", "~project dev"}, call...)...); again != answer {
			t.Errorf("recorded %s, and replayed %s", answer, again)
		}
	})
}
