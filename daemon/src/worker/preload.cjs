// pmr has Node load this script before every app, through NODE_OPTIONS. The script adds no work to
// a request until the worker is drained.
//
// A worker keeps running this version of the script after pmr is updated, so the signals that it
// handles must keep their meaning.
'use strict';

// Node queues output that a pipe does not take at once, and loses the queue when it exits.
// Blocking writes prevent that loss.
for (const [fd, name] of [[1, 'stdout'], [2, 'stderr']]) {
  try {
    if (require('fs').fstatSync(fd).isFIFO()) process[name]._handle.setBlocking(true);
  } catch {
    // This is a worker thread, or the stream is closed.
  }
}

// Logs an unhandled rejection instead of exiting, as pm2 does.
function logRejection(reason) {
  const appHandlesRejections = process.listenerCount('unhandledRejection') > 1;
  if (appHandlesRejections) return;
  console.error('Unhandled rejection:', reason);

  // If the app has failed to start, pmr's channel must not be the only thing that keeps it running
  // and "online". The channel keeps the process alive only if the app listens on it.
  const { worker } = require('cluster');
  let appListeners = process.listenerCount('message');
  // In a cluster worker, one listener is Node's own.
  if (worker) appListeners += worker.listenerCount('message') - 1;
  if (appListeners === 0) process.channel?.unref();
}

if (process.env.PMR_LOG_REJECTIONS) {
  // Remove the variable, so that the app's child processes behave as they would without pmr.
  delete process.env.PMR_LOG_REJECTIONS;
  process.on('unhandledRejection', logRejection);
}

// The daemon knows this range too, and does not mistake a port in it for the app's.
const FIRST_DEBUGGER_PORT = 19229;
const DEBUGGER_PORT_COUNT = 512;
const MAX_DEBUGGER_ATTEMPTS = 16;

// Opens the debugger on a port of its own, unless it is open already. The first attempt uses the
// port that matches the worker's id, and later attempts use random ones.
function openDebugger(host, waitForClient) {
  const inspector = require('inspector');
  let offset = Number(process.env.pm_id) || 0;
  for (let attempt = 0; attempt < MAX_DEBUGGER_ATTEMPTS && !inspector.url(); attempt++) {
    inspector.open(FIRST_DEBUGGER_PORT + (offset % DEBUGGER_PORT_COUNT), host, waitForClient);
    offset = Math.floor(Math.random() * DEBUGGER_PORT_COUNT);
  }
}

// Node has already tried the port of --inspect, but only one of several workers can have got it.
// The others get a port here.
function openDebuggerForInspectFlag() {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const flag = options.match(/(?:^| )--inspect(-brk|-wait)?(?:=(\S*))?(?= |$)/);
  if (!flag || !require('worker_threads').isMainThread) return;

  const [, waitSuffix, address] = flag;
  // Remove the port, and the brackets around an IPv6 address.
  const host = address?.replace(/(^|:)\d+$/, '').replace(/[[\]]/g, '');
  openDebugger(host || '127.0.0.1', Boolean(waitSuffix));
}

function hasTerminal() {
  const stat = require('fs').readFileSync('/proc/self/stat', 'latin1');
  // The process's name ends at the last parenthesis, and tty_nr is the fifth field after it.
  const ttyNumber = stat.slice(stat.lastIndexOf(')')).split(' ')[5];
  return ttyNumber !== '0';
}

if (process.features.inspector) {
  openDebuggerForInspectFlag();

  // `pmr inspect` sends SIGWINCH to open the debugger. A worker has no terminal. In a child process
  // that has one, the signal means that the terminal was resized.
  process.on('SIGWINCH', () => {
    if (!hasTerminal()) openDebugger('127.0.0.1', false);
  });
}

// Replaces `Connection: keep-alive` with `Connection: close` in one argument of writeHead. Headers
// may be an object, a flat list or a list of pairs. Any other argument is returned unchanged.
function withoutKeepAlive(headers) {
  const replaceValue = (name, value) =>
    /^connection$/i.test(name) && /keep-alive/i.test(value) ? 'close' : value;
  const replaceInPair = ([name, value]) => [name, replaceValue(name, value)];

  if (!headers || typeof headers !== 'object') return headers;
  if (!Array.isArray(headers)) return Object.fromEntries(Object.entries(headers).map(replaceInPair));
  if (Array.isArray(headers[0])) return headers.map(replaceInPair);
  // In a flat list, names and values alternate.
  return headers.map((item, index) => (index % 2 ? replaceValue(headers[index - 1], item) : item));
}

// A busy keep-alive connection never ends by itself, and closing it would race with the client's
// next request. Instead, every response from now on tells the client to close the connection.
function disableKeepAlive() {
  const responsePrototype = require('http').ServerResponse.prototype;
  const { writeHead } = responsePrototype;
  responsePrototype.writeHead = function writeLastHead(...args) {
    this.shouldKeepAlive = false;
    if (!this.headersSent && /keep-alive/i.test(this.getHeader('connection'))) {
      this.setHeader('Connection', 'close');
    }
    return writeHead.apply(this, args.map(withoutKeepAlive));
  };
}

// The workers of a cluster share one Unix socket, so pmr cannot steer connections away from one of
// them. The worker has to stop accepting by itself.
function closeUnixListeners() {
  const { Server } = require('net');
  for (const handle of process._getActiveHandles()) {
    if (handle instanceof Server && typeof handle.address() === 'string') handle._handle.close();
  }
}

// pmr sends SIGURG to start a drain. A signal also reaches a server that runs under npm, and
// other programs ignore this one.
process.once('SIGURG', function drain() {
  disableKeepAlive();
  if (require('cluster').isWorker) closeUnixListeners();
});

// With `reusePort`, Node binds the port by itself, and pmr could not choose the worker that gets a
// connection. The daemon's sockets have that option anyway.
function ignoreReusePort() {
  const serverPrototype = require('net').Server.prototype;
  const { listen } = serverPrototype;
  serverPrototype.listen = function listenThroughPrimary(...args) {
    if (args[0]?.reusePort === true && !args[0].exclusive) args[0] = { ...args[0], reusePort: false };
    return listen.apply(this, args);
  };
}

if (process.channel && require('cluster').isWorker) ignoreReusePort();
