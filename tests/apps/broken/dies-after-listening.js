require('./web.js')
  .serve()
  .then(() => {
    console.error('this release is broken');
    setTimeout(() => process.exit(1), 100);
  });
