// Prints how Node was invoked, as JSON, and then stays up.
console.log(
  JSON.stringify({
    isMain: require.main === module,
    argv: process.argv.slice(1),
    execArgv: process.execArgv,
    cwd: process.cwd(),
  }),
);
require('./web.js').stayAlive();
