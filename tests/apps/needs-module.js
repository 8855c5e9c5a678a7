// Fails until a test supplies the module.
require('./dependency.js');
require('./server.js');
