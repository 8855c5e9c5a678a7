// A Node server that is written for socket activation: it listens on file descriptor 3.
const http = require('node:http');
const web = require('./web.js');

http.createServer(web.answer).listen({ fd: 3 });
