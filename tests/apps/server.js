// A Node server with no shutdown code.
const web = require('./web.js');

web.serve().then(web.stayAlive);
