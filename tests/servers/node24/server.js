// Listens with `reusePort`, with which Node would bind the port by itself. The file `never-listens`
// or `unhealthy` makes it a bad release.
const fs = require('node:fs');
const http = require('node:http');

const statusCode = fs.existsSync('unhealthy') ? 500 : 200;
const server = http.createServer((request, response) => {
  response.statusCode = statusCode;
  response.end(`${process.pid}`);
});

if (fs.existsSync('never-listens')) {
  setInterval(() => {}, 60_000);
} else {
  server.listen({ host: '127.0.0.1', port: Number(process.env.PORT), reusePort: true });
}
