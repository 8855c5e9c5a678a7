// A server that passes "Connection: keep-alive" to writeHead, as a proxy that forwards headers
// does. Even and odd instances use the two forms of headers that writeHead accepts.
const http = require('node:http');

const headerForms = [{ Connection: 'keep-alive' }, ['connection', 'Keep-Alive']];

http
  .createServer((request, response) => {
    const body = `${process.pid}`;
    const headers = headerForms[process.env.NODE_APP_INSTANCE % headerForms.length];
    response.setHeader('Content-Length', body.length).writeHead(200, headers).end(body);
  })
  .listen(Number(process.env.PORT), '127.0.0.1');
