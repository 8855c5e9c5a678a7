// A bad release whose first two workers start, and whose later workers throw.
//
// It counts launches in a file, so the order in which slots are replaced does not matter.
const fs = require('node:fs');

fs.appendFileSync('launches', '.');
if (fs.statSync('launches').size >= 3) throw new Error('this release is broken');
require('./web.js').serve();
