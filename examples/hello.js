// An ordinary Node server: it has no cluster code and no shutdown code.
const http = require('node:http');

const { HOST: host = '127.0.0.1', PORT: port = 3000 } = process.env;

http
  .createServer((request, response) => {
    console.log(request.method, request.url);
    response.end(`Hello from worker ${process.env.NODE_APP_INSTANCE}, pid ${process.pid}\n`);
  })
  .listen(port, host, () => console.log(`listening on http://${host}:${port}`));
