// A bad release that exits shortly after it has started to listen.
require('./web.js')
  .serve()
  .then(() => {
    console.error('this release is broken');
    setTimeout(() => process.exit(1), 100);
  });
