// Usage: graceful-stop.js MILLISECONDS
//
// When it is asked to stop, by a signal or an IPC message, it takes that long to "save its work",
// and then exits with 0. Under npm it also prints a line for each request, so that a test can count
// them.
function save(cause) {
  if (process.env.npm_command) console.log('asked');
  setTimeout(() => {
    console.log(`saved after ${cause}`);
    process.exit(0);
  }, Number(process.argv[2]));
}

process.on('SIGINT', save).on('SIGTERM', save).on('message', save);
require('./web.js').stayAlive();
console.log('started');
