// Keeps several streams busy on one HTTP/2 connection to the URL in its argument, and one more
// waiting for /hold. It never repeats a request, and fails if one is lost. After a GOAWAY it
// connects again, and it ends once /hold and a new worker have both answered.
const assert = require('node:assert');
const fs = require('node:fs');
const http2 = require('node:http2');
const { text } = require('node:stream/consumers');

const BUSY_STREAMS = 8;
const url = process.argv[2];
const options = url.startsWith('https') ? { ca: fs.readFileSync('ca.pem') } : {};

function connect() {
  return http2.connect(url, options).once('goaway', () => console.log('goaway'));
}
let session = connect();

// Resolves to the pid and the body in the response.
async function post(path, body) {
  if (session.closed) session = connect();
  const stream = session.request({ ':method': 'POST', ':path': path });
  stream.end(body);
  return (await text(stream)).split(' ');
}

async function postUntilMoved(oldPid, body) {
  for (;;) {
    const [pid, echo] = await post('/', body);
    assert.strictEqual(echo, body);
    if (pid !== oldPid) return;
  }
}

async function main() {
  const [oldPid] = await post('/', '');
  const held = post('/hold', '');
  const bodies = Array.from({ length: BUSY_STREAMS }, (_, index) => 'b'.repeat(index));
  await Promise.all(bodies.map((body) => postUntilMoved(oldPid, body)));
  console.log('moved');

  const [pid, body] = await held;
  assert.strictEqual(pid, oldPid);
  assert.strictEqual(body.length, 1 << 20);
  session.close();
}

main();
