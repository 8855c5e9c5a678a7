// Listens at once, but says that it is ready only when released.
const web = require('./web.js');

web.serve().then(web.released).then(() => process.send('ready'));
