// Serves the pages of web.js on the Unix socket `app.sock`.
//
// `/health` fails in a release that starts while `bad-release` exists, and in a worker for which a
// file `sick-PID` exists. A bad release also fails every other page.
const fs = require('node:fs');
const http = require('node:http');
const web = require('./web.js');

const isBadRelease = fs.existsSync('bad-release');

http
  .createServer({ keepAliveTimeout: 60_000 }, (request, response) => {
    const isSick = request.url === '/health' && fs.existsSync(`sick-${process.pid}`);
    if (isBadRelease || isSick) response.statusCode = 500;
    web.answer(request, response);
  })
  .listen('app.sock');
