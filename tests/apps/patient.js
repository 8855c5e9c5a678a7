// A server that falls ill on request. /health fails while the file `sick` or `sick-PID` exists.
// SIGUSR2 has it spin for as long as the file `spin` exists, and SIGHUP has it leak memory.
const fs = require('node:fs');
const web = require('./web.js');

const leaked = [];
process.on('SIGHUP', () => setInterval(() => leaked.push(Buffer.alloc(8 << 20, 1)), 100));
process.on('SIGUSR2', () => {
  fs.writeSync(1, 'spinning\n');
  while (fs.existsSync('spin'));
});

web.serve((request, response) => {
  const isSick = ['sick', `sick-${process.pid}`].some((name) => fs.existsSync(name));
  if (request.url === '/health' && isSick) response.statusCode = 503;
  web.answer(request, response);
});
