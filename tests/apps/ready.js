// Listens at once, but sends the `ready` message only when the file `release` exists.
const web = require('./web.js');

web.serve().then(web.released).then(() => process.send('ready'));
