// A server that prints every message that it receives on Node's channel.
const web = require('./web.js');

process.on('message', (message) => console.log(`message: ${JSON.stringify(message)}`));
web.serve();
