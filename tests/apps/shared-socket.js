// Usage: shared-socket.js udp|unix|any
//
// Replies with its pid on a UDP socket, on a Unix socket, or on a TCP port that the kernel chooses.
const dgram = require('node:dgram');
const fs = require('node:fs');
const http = require('node:http');
const net = require('node:net');
const web = require('./web.js');

const kinds = {
  udp() {
    const socket = dgram.createSocket('udp4');
    socket.on('message', (_, peer) => socket.send(`${process.pid}`, peer.port, peer.address));
    socket.bind(Number(process.env.PORT), '127.0.0.1');
  },
  unix() {
    fs.rmSync('app.sock', { force: true });
    net.createServer((socket) => socket.end(`${process.pid}`)).listen('app.sock');
    if (fs.existsSync('bad-release')) throw new Error('a bad release');
  },
  any() {
    const server = http.createServer(web.answer);
    server.listen(0, '127.0.0.1', () => console.log(server.address().port));
  },
};

kinds[process.argv[2]]();
