// server.js FIFO PORT: answers every request at once, and reports in FIFO when it listens.
// Without a port it listens on descriptor 3.
const [fifo, port] = process.argv.slice(2);
require('http')
  .createServer((request, response) => response.end('ok\n'))
  .listen(port ? {port, host: '127.0.0.1'} : {fd: 3}, () => {
    require('fs').appendFileSync(fifo, `${process.pid} ${process.hrtime.bigint()}\n`);
  });
