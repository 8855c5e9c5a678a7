// Starts, listens and stays up, and is of no use.
require('./web.js').serve((_, response) => response.writeHead(500).end('0'));
