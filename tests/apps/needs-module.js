// A server that fails to start until a test creates dependency.js.
require('./dependency.js');
require('./server.js');
