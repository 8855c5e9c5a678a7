// The code that the Node servers share. README.md lists the pages.
const fs = require('node:fs');
const http = require('node:http');
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');

async function until(condition) {
  while (!condition()) await sleep(10);
}

// Resolves once a test has created the file `release`.
const released = () => until(() => fs.existsSync('release'));

async function answer(request, response) {
  if (request.url === '/slow') await sleep(200);
  if (request.url === '/close') request.socket.server.close();
  if (request.url === '/hold') {
    console.log('holding');
    await released();
  }
  response.end(`${process.pid}`);
}

// Resolves to the servers, once all of them listen.
async function serve(handler = answer) {
  await until(() => !fs.existsSync('pause'));
  const servers = process.env.LISTEN.split(',').map((address) => {
    const [, host, port] = address.match(/^\[?(.*?)\]?:(\d+)$/);
    return http.createServer(handler).listen(Number(port), host);
  });
  await Promise.all(servers.map((server) => once(server, 'listening')));
  console.log('listening');
  return servers;
}

const stayAlive = () => setInterval(() => {}, 60_000);

module.exports = { answer, released, serve, stayAlive };
