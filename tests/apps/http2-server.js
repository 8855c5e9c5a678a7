// An HTTP/2 server on $PORT that responds with its pid and the request's body. With the argument
// `tls` it uses server.pem and server.key, and also serves HTTP/1.1.
const fs = require('node:fs');
const http2 = require('node:http2');
const web = require('./web.js');

function answer(request, response) {
  let body = '';
  request.on('data', (chunk) => (body += chunk));
  request.on('end', async () => {
    if (request.url === '/hold') {
      console.log('holding');
      await web.released();
      body = 'x'.repeat(1 << 20);
    }
    response.end(`${process.pid} ${body}`);
  });
}

function createTlsServer() {
  const [cert, key] = ['server.pem', 'server.key'].map((file) => fs.readFileSync(file));
  return http2.createSecureServer({ cert, key, allowHTTP1: true }, answer);
}

const server = process.argv[2] === 'tls' ? createTlsServer() : http2.createServer(answer);
server.listen(Number(process.env.PORT), '127.0.0.1');
