// A bad release that starts, listens and stays up, but answers every request with status 500.
require('./web.js').serve((_, response) => response.writeHead(500).end('0'));
