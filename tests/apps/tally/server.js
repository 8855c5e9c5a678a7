// Greets each connection with its pid. For each request it prints its pid and a count, and then
// answers with that count. The count begins by the clock, as a pid may be used again.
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
