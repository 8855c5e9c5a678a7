// The soak test's Node server.
//
// It sends its pid at the start of each connection. For each request it logs its pid and a sequence
// number, and then responds with that number. The first number comes from the clock, because the
// kernel may reuse a pid.
const [host, port] = process.env.LISTEN.split(':');
let count = (Math.floor(Date.now() / 1000) % 2000) * 1e6;

require('http')
  .createServer((request, response) => {
    const number = ++count;
    console.log(`${process.pid} ${number} is a line that has to be accounted for`);
    setTimeout(() => response.end(`${number}`), request.url === '/slow' ? 200 : 0);
  })
  .on('connection', (socket) => socket.write(`${process.pid}\r\n`))
  .listen(Number(port), host);
