// A bad release that stays up but never listens.
console.error('this release is broken');
require('./web.js').stayAlive();
