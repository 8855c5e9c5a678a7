// Passes "Connection: keep-alive" to writeHead, as a proxy that forwards headers does.
const http = require('node:http');

const forms = [{ Connection: 'keep-alive' }, ['connection', 'Keep-Alive']];

http
  .createServer((request, response) => {
    const body = `${process.pid}`;
    const headers = forms[process.env.NODE_APP_INSTANCE % forms.length];
    response.setHeader('Content-Length', body.length).writeHead(200, headers).end(body);
  })
  .listen(Number(process.env.PORT), '127.0.0.1');
