// An ordinary Node server: it has no cluster code and no shutdown code.
const http = require('node:http');

const port = process.env.PORT ?? 3000;

http
  .createServer((request, response) => {
    console.log(request.method, request.url);
    response.end(`Hello from worker ${process.env.NODE_APP_INSTANCE}, pid ${process.pid}\n`);
  })
  .listen(port, '127.0.0.1', () => console.log(`listening on http://127.0.0.1:${port}`));
