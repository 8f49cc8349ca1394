//go:build linux && soak

package e2e

import (
	"strings"
	"testing"

	"github.com/hmeter/hmeter/internal/lab"
)

// workersJS makes 90 calls of many sizes, six at a time on one HTTP/2 connection.
// It prints "ok", "refused" or "cut" for each.
const workersJS = `
let session;
async function work() {
  for (let i = 0; i < 15; i++) {
    if (!session || session.destroyed) session = require('http2').connect('https://api.anthropic.com', {ca: require('fs').readFileSync(process.env.OWN_ROOTS)}).on('error', () => {});
    let text = '';
    await new Promise(done => session.request({':method': 'POST', ':path': '/v1/messages', 'x-lab': JSON.stringify({Events: 1 + i, Pause: 3e6})})
      .on('data', d => text += d).on('error', () => {}).on('close', done).end('` + messageBody + `' + ' '.repeat(i * 37000 % 100000)));
    console.log(!text ? 'refused' : text.includes('message_stop') ? 'ok' : 'cut');
  }
}
Promise.all(Array.from({length: 6}, work)).then(() => process.exit());`

func TestBlockCutsNoneOfManyTappedStreams(t *testing.T) {
	onMachine(t, func(t *testing.T, m *machine) {
		m.tapAll()
		m.up()
		m.dev.must("hmeter", "budget", "set", "0.2", "--block")
		out := m.dev.with("OWN_ROOTS="+lab.RootFile).must("node", "-e", workersJS)
		if strings.Contains(out, "cut") || !strings.HasSuffix(out, "refused\n") {
			t.Error(out)
		}
		m.wantRefusals(strings.Count(out, "ok"))
	})
}

func TestBlockGivesWayToALongTappedStream(t *testing.T) {
	onMachine(t, func(_ *testing.T, m *machine) {
		node := m.overlapAtTheLimit()
		node.says("started")
		node.says("ok")
		close(m.Latch("hold"))
		node.says("ok")
		m.wantTotal(3)
	})
}
