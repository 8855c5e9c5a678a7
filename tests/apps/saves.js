// Takes as many milliseconds as its argument says to save its work when asked to stop.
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
