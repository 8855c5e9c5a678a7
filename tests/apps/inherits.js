// A Node server written for socket activation.
const http = require('node:http');
const web = require('./web.js');

http.createServer(web.answer).listen({ fd: 3 });
