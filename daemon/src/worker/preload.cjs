// pmr has Node load this script before every app, through NODE_OPTIONS. The script adds no work to
// a request until the worker is drained.
//
// A worker keeps running this version of the script after pmr is updated, so the signals that it
// handles must keep their meaning.
'use strict';

// A plain fstatSync leaves its result in a buffer that realpathSync reads later. After a pipe or a
// socket, Node would not resolve a script that is a symlink. BigInt results have their own buffer.
const fstat = (fd) => require('fs').fstatSync(fd, { bigint: true });

// Node queues output that a pipe does not take at once, and loses the queue when it exits.
// Blocking writes prevent that loss.
for (const [fd, name] of [[1, 'stdout'], [2, 'stderr']]) {
  try {
    if (fstat(fd).isFIFO()) process[name]._handle.setBlocking(true);
  } catch {
    // This is a worker thread, or the stream is closed.
  }
}

// Node keeps a cluster worker alive for as long as it has a channel to its primary. pmr's channel
// never closes, so a worker that has nothing left to do would never end. After this call the channel
// counts only while the app listens on it, as in fork mode, or while a server waits for its socket.
function releaseClusterChannel(channel) {
  const cluster = require('cluster');
  if (!cluster.isWorker || !channel.unrefCounted) return;

  // Node counts the listeners for these events. All of them so far are the cluster module's.
  const countedEvents = ['message', 'disconnect'];
  for (const event of countedEvents) {
    process.listeners(event).forEach(() => channel.unrefCounted());
  }
  cluster.worker.on('newListener', (event) => {
    if (countedEvents.includes(event)) channel.refCounted();
  });
  cluster.worker.on('removeListener', (event) => {
    if (countedEvents.includes(event)) channel.unrefCounted();
  });

  const getServer = cluster._getServer;
  cluster._getServer = function getServerAndWait(server, options, callback) {
    getServer.call(this, server, options, (...reply) => {
      channel.unrefCounted();
      callback(...reply);
    });
    channel.refCounted();
  };
}

// Once the app has been asked to stop, waiting for messages is no reason to stay alive. This wraps
// `emit`, because a listener for a signal would keep that signal from ending the process.
function releaseChannelOnStop(channel) {
  process.emit = function emit(...args) {
    const [event, message] = args;
    const isShutdownMessage = event === 'message' && message === 'shutdown';
    if (event === 'SIGINT' || event === 'SIGTERM' || isShutdownMessage) channel.unref();
    return Object.getPrototypeOf(process).emit.apply(this, args);
  };
}

// Tells pmr's channel from a channel between the app and a child process that it has forked.
function hasChannelWithInode(inode) {
  const fd = process.channel?.fd;
  return fd >= 0 && String(fstat(fd).ino) === inode;
}

if (process.env.PMR_CHANNEL_INODE) {
  if (hasChannelWithInode(process.env.PMR_CHANNEL_INODE)) {
    releaseClusterChannel(process.channel);
    releaseChannelOnStop(process.channel);
  }
  delete process.env.PMR_CHANNEL_INODE;
}

// Logs an unhandled rejection instead of exiting, as pm2 does.
function logRejection(reason) {
  const appHandlesRejections = process.listenerCount('unhandledRejection') > 1;
  if (appHandlesRejections) return;
  console.error('Unhandled rejection:', reason);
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

// A worker that drains gives up its clients for good. One on standby may get traffic again.
let isDraining = false;
let isOnStandby = false;
let hasWrappedWriteHead = false;

// A busy keep-alive connection never ends by itself, and closing it would race with the client's
// next request. Instead, every response of a worker that drains or is on standby tells the client to
// close the connection.
function disableKeepAlive() {
  if (hasWrappedWriteHead) return;
  hasWrappedWriteHead = true;

  const responsePrototype = require('http').ServerResponse.prototype;
  const { writeHead } = responsePrototype;
  responsePrototype.writeHead = function writeLastHead(...args) {
    if (!isDraining && !isOnStandby) return writeHead.apply(this, args);
    this.shouldKeepAlive = false;
    if (!this.headersSent && /keep-alive/i.test(this.getHeader('connection'))) {
      this.setHeader('Connection', 'close');
    }
    return writeHead.apply(this, args.map(withoutKeepAlive));
  };
}

// How long an HTTP/2 session may stay idle before it gets its GOAWAY.
const HTTP2_IDLE_MS = 500;
// The longest time for which a new stream is kept from the app.
const HTTP2_MAX_HOLD_MS = 250;
// The time that a client gets to react to a response with its next request.
const HTTP2_REACTION_MS = 20;
const HTTP2_PING_BYTES = 17;

// Keeps a session's new streams from the app, and calls `onStream` for each. Returns a function that
// ends the hold, and emits the events that the app has missed.
function holdNewStreams(session, onStream) {
  const { emit } = session;
  const held = [];
  session.emit = function emitUnlessStream(...args) {
    const [event, stream] = args;
    if (event !== 'stream') return emit.apply(this, args);

    const missedEvents = [];
    stream.emit = (...streamArgs) => missedEvents.push(streamArgs) > 0;
    held.push({ stream, args, missedEvents });
    onStream();
    return true;
  };

  return function release() {
    session.emit = emit;
    for (const { stream, args, missedEvents } of held) {
      // The client has cancelled this stream. Its error must not be thrown for lack of a listener.
      if (stream.closed || stream.destroyed) continue;
      // Each stream gets its own tick, so that a handler that throws does not affect the others.
      process.nextTick(() => {
        delete stream.emit;
        session.emit(...args);
        for (const streamArgs of missedEvents) stream.emit(...streamArgs);
      });
    }
  };
}

// Sends GOAWAY on an HTTP/2 session, which then closes when its streams have finished.
//
// A request that crosses the GOAWAY on the wire is refused, and not every client repeats it. The
// protocol's remedy is a first GOAWAY that refuses nothing, but Node ignores new streams after any
// GOAWAY. So this function chooses a moment at which no request is on its way. It holds back the
// next requests, which leaves the client waiting, until a ping finds the session quiet.
function closeSessionWhenQuiet(session) {
  let heldCount = 0;
  let isDone = false;
  let deadline = setTimeout(close, HTTP2_IDLE_MS).unref();
  const release = holdNewStreams(session, () => {
    heldCount += 1;
    if (heldCount > 1) return;
    clearTimeout(deadline);
    deadline = setTimeout(close, HTTP2_MAX_HOLD_MS).unref();
    closeIfQuiet();
  });

  function close() {
    if (isDone) return;
    isDone = true;
    session.close();
    release();
  }

  function closeIfQuiet() {
    if (isDone || session.destroyed) return;
    const heldBefore = heldCount;
    const writtenBefore = session.socket.bytesWritten;
    const handleAnswer = () => {
      if (session.destroyed) return;
      const hasResponded = session.socket.bytesWritten - writtenBefore > HTTP2_PING_BYTES;
      if (hasResponded || heldCount > heldBefore) closeIfQuiet();
      else close();
    };
    setTimeout(() => {
      if (!session.destroyed) session.ping(() => setImmediate(handleAnswer));
    }, HTTP2_REACTION_MS).unref();
  }
}

const http2Sessions = new Set();

function askAllClientsToReconnect() {
  disableKeepAlive();
  for (const session of http2Sessions) closeSessionWhenQuiet(session);
  http2Sessions.clear();
}

function handleHttp2Session(session) {
  if (isDraining || isOnStandby) {
    closeSessionWhenQuiet(session);
  } else {
    http2Sessions.add(session);
    session.once('close', () => http2Sessions.delete(session));
  }
}

// Finds HTTP/2 servers without loading the http2 module, which would slow the start of every app.
// The constructor of such a server adds a listener for `connection`.
function trackHttp2Sessions() {
  const serverPrototype = require('net').Server.prototype;
  function on(event, listener) {
    const isHttp2 = typeof this.updateSettings === 'function';
    if (isHttp2 && event === 'connection' && this.listenerCount(event) === 0) {
      this.on('session', handleHttp2Session);
    }
    return Object.getPrototypeOf(serverPrototype).on.call(this, event, listener);
  }
  Object.defineProperty(serverPrototype, 'on', { value: on, writable: true, configurable: true });
}

// When a cluster worker holds more than its share of busy connections, the daemon asks it to tell
// some clients to reconnect. Node hides a message with this `cmd` from the app, and its own cluster
// module ignores an unknown `act`. Each message replaces the count of the previous one.
function handleReconnectRequests() {
  // The daemon cancels a request. This limit is for a daemon that dies first.
  const TIMEOUT_MILLIS = 5000;
  let remaining = 0;
  let timer;
  let patch;

  // Only a client that has reused its connection is worth moving. Closing a connection in the
  // middle of a request's body could reset it before the client has read the response.
  function canReconnect({ shouldKeepAlive, headersSent, socket, req: request }) {
    if (!shouldKeepAlive || headersSent || !socket?.bytesWritten || !request) return false;
    const hasBody = request.headers['transfer-encoding'] || request.headers['content-length'] > 0;
    return request.complete || !hasBody;
  }

  function wrap(original) {
    return function writeHead(...args) {
      if (remaining === 0 || !canReconnect(this)) return original.apply(this, args);
      setRemaining(remaining - 1);
      this.shouldKeepAlive = false;
      if (/keep-alive/i.test(this.getHeader('connection'))) this.setHeader('Connection', 'close');
      return original.apply(this, args.map(withoutKeepAlive));
    };
  }

  // writeHead is wrapped only while there are clients to tell. If other code has wrapped it in the
  // meantime, this wrapper has to stay, and passes calls on.
  function setRemaining(count) {
    const responsePrototype = require('http').ServerResponse.prototype;
    remaining = count;
    if (count > 0 && !patch) {
      const original = responsePrototype.writeHead;
      patch = { original, wrapper: wrap(original) };
      responsePrototype.writeHead = patch.wrapper;
    } else if (count === 0 && patch && responsePrototype.writeHead === patch.wrapper) {
      responsePrototype.writeHead = patch.original;
      patch = undefined;
    }
  }

  process.on('internalMessage', (message) => {
    if (message.cmd !== 'NODE_CLUSTER' || message.act !== 'pmr:reconnect') return;
    setRemaining(message.count);
    clearTimeout(timer);
    if (message.count > 0) timer = setTimeout(setRemaining, TIMEOUT_MILLIS, 0).unref();
  });
}

// During a probation the new workers are to get the old workers' keep-alive clients too.
function handleStandbyMessage(message) {
  if (message.cmd !== 'NODE_CLUSTER' || message.act !== 'pmr:standby') return;
  isOnStandby = message.on;
  if (isOnStandby) askAllClientsToReconnect();
}

if (process.channel) {
  handleReconnectRequests();
  process.on('internalMessage', handleStandbyMessage);
}

function unixServers() {
  const { Server } = require('net');
  const isOnUnixSocket = (handle) => handle instanceof Server && typeof handle.address() === 'string';
  return process._getActiveHandles().filter(isOnUnixSocket);
}

// The time that a `connect` gets to finish, if it has looked up the path before pmr moved it.
const UNIX_CONNECT_MS = 10;
// The kernel's default for the longest accept queue.
const MAX_QUEUED_CONNECTIONS = 4096;

// The workers of a release share one Unix socket, so pmr cannot steer connections away from one of
// them. The worker has to stop accepting by itself. It first accepts the connections that wait,
// because the release's other workers may be leaving too.
function stopAccepting(server) {
  let acceptedCount = 0;
  let countBefore;
  server.on('connection', () => (acceptedCount += 1));

  function closeIfQueueIsEmpty() {
    if (!server._handle) return;
    if (acceptedCount !== countBefore && acceptedCount < MAX_QUEUED_CONNECTIONS) {
      // Node polls the socket once before it runs this callback.
      countBefore = acceptedCount;
      setImmediate(closeIfQueueIsEmpty);
      return;
    }
    server._handle.close();

    // The app has not closed the server, so it must stay alive for its stop signal.
    const keepAlive = setInterval(() => {}, 60_000);
    server.once('close', () => clearInterval(keepAlive));
  }
  setTimeout(closeIfQueueIsEmpty, UNIX_CONNECT_MS);
}

// How long a connection must stay idle before a stop closes it.
const IDLE_CHECK_MS = 50;

// Before a stop, the daemon waits for the requests in flight. On a Unix socket it cannot tell them
// from idle connections, so the worker closes those. Node's own `closeIdleConnections` would cut a
// response that is still being written.
function closeIdleUnixConnections() {
  const servers = unixServers();
  if (servers.length === 0) return;
  if (closesKeepAlive) disableKeepAlive();

  // Only an HTTP/1.1 connection has a parser, and it has a message until its response is written.
  const isIdle = (socket) => servers.includes(socket.server) && socket.parser && !socket._httpMessage;
  let bytesReadBefore = new Map();
  function closeIdle() {
    const idle = process._getActiveHandles().filter(isIdle);
    for (const socket of idle) {
      if (bytesReadBefore.get(socket) === socket.bytesRead) socket.destroy();
    }
    bytesReadBefore = new Map(idle.map((socket) => [socket, socket.bytesRead]));
  }
  // Node reads the requests that have arrived before it runs an immediate.
  setInterval(() => setImmediate(closeIdle), IDLE_CHECK_MS).unref();
}

if (process.channel) {
  process.prependListener('internalMessage', ({ cmd, act }) => {
    if (cmd === 'NODE_CLUSTER' && act === 'pmr:close-idle') closeIdleUnixConnections();
  });
}

const closesKeepAlive = process.env.PMR_CLOSE_KEEP_ALIVE !== 'false';
if (closesKeepAlive) trackHttp2Sessions();

// pmr sends SIGURG to start a drain. A signal also reaches a server that runs under npm, and
// other programs ignore this one.
process.once('SIGURG', function drain() {
  isDraining = true;
  if (closesKeepAlive) askAllClientsToReconnect();
  if (require('cluster').isWorker) unixServers().forEach(stopAccepting);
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
