// Makes a streamed model call on a kept connection for each line "URL [SCRIPT [PADDING]]".
// It prints "ok" or the error, after "started" if the script stalls the answer.
// An empty line only gets an "ok".
const https = require('https'), readline = require('readline');
const agent = new https.Agent({keepAlive: true, ca: process.env.OWN_ROOTS && require('fs').readFileSync(process.env.OWN_ROOTS)});
const body = '{"model":"claude-sonnet-4-5","stream":true}';

(async () => {
  for await (const line of readline.createInterface({input: process.stdin})) {
    const [url, script = '{}', padding = 0] = line.split(' ');
    console.log(!url ? 'ok' : await new Promise(done => {
      const fail = error => done(`error ${error}`);
      https.request(url, {agent, method: 'POST', headers: {'x-lab': script}}, res => {
        if (script.includes('Stall')) console.log('started');
        res.on('end', () => done('ok')).on('error', fail).resume();
      }).on('error', fail).end(body + ' '.repeat(padding));
    }));
  }
  process.exit();
})();
