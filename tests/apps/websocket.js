// Echoes data on upgraded connections. After SIGINT, it runs until the file `release` exists.
const web = require('./web.js');

process.on('SIGINT', () => {
  console.log('got SIGINT');
  web.released().then(() => process.exit(0));
});

web.serve().then(([server]) => {
  server.on('upgrade', (request, socket) => {
    socket.write('HTTP/1.1 101 Switching Protocols\r\n\r\n');
    socket.pipe(socket);
  });
});
