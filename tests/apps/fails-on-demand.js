// A server that a test can make fail in three ways.
//
// /health answers 503 while the file `unhealthy` or `unhealthy-PID` exists. SIGUSR2 blocks the
// event loop for as long as the file `spin` exists. SIGHUP starts a memory leak.
const fs = require('node:fs');
const web = require('./web.js');

const leaked = [];
process.on('SIGHUP', () => setInterval(() => leaked.push(Buffer.alloc(8 << 20, 1)), 100));
process.on('SIGUSR2', () => {
  fs.writeSync(1, 'spinning\n');
  while (fs.existsSync('spin'));
});

web.serve((request, response) => {
  const flagFiles = ['unhealthy', `unhealthy-${process.pid}`];
  const isUnhealthy = flagFiles.some((name) => fs.existsSync(name));
  if (request.url === '/health' && isUnhealthy) response.statusCode = 503;
  web.answer(request, response);
});
