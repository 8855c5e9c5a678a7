console.error('this release is broken');
require('./web.js').stayAlive();
