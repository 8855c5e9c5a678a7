// pmr has Node load this ahead of every app, through NODE_OPTIONS. It costs a request nothing.
'use strict';

// Node queues what it cannot write to a pipe at once, and loses the queue when it exits.
for (const [fd, name] of [[1, 'stdout'], [2, 'stderr']]) {
  try {
    if (require('fs').fstatSync(fd).isFIFO()) process[name]._handle.setBlocking(true);
  } catch {
    // A worker thread, or a closed stream.
  }
}

// As under pm2. The variable goes, so that the script's children behave as they would without us.
if (process.env.PMR_LOG_REJECTIONS) {
  delete process.env.PMR_LOG_REJECTIONS;
  process.on('unhandledRejection', (reason) => {
    if (process.listenerCount('unhandledRejection') > 1) return;
    console.error('Unhandled rejection:', reason);
    // If its start-up has failed, our channel must not be all that keeps it alive and "online".
    // A cluster worker has one listener of Node's own.
    const { worker } = require('cluster');
    const listeners = process.listenerCount('message') + (worker ? worker.listenerCount('message') - 1 : 0);
    if (listeners === 0) process.channel?.unref();
  });
}

// Each worker's debugger gets a port of its own, from a range that pmr knows not to be the app's.
function openDebugger(host, waits) {
  const [first, count] = [19229, 512];
  const inspector = require('inspector');
  let offset = Number(process.env.pm_id) || 0;
  for (let tries = 0; tries < 16 && !inspector.url(); tries++) {
    inspector.open(first + (offset % count), host, waits);
    offset = Math.floor(Math.random() * count);
  }
}

// Node has tried the port of --inspect by now, and of several workers only one can have got it.
if (process.features.inspector) {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const asked = options.match(/(?:^| )--inspect(-brk|-wait)?(?:=(\S*))?(?= |$)/);
  if (asked && require('worker_threads').isMainThread) {
    const host = asked[2]?.replace(/(^|:)\d+$/, '').replace(/[[\]]/g, '');
    openDebugger(host || '127.0.0.1', Boolean(asked[1]));
  }

  // `pmr inspect` asks with SIGWINCH. A worker has no terminal; in a child that has, it is a resize.
  process.on('SIGWINCH', () => {
    const stat = require('fs').readFileSync('/proc/self/stat', 'latin1');
    const terminal = stat.slice(stat.lastIndexOf(')')).split(' ')[5];
    if (terminal === '0') openDebugger('127.0.0.1', false);
  });
}

// Takes headers in any form that writeHead does: an object, a flat list, or a list of pairs.
function withoutKeepAlive(headers) {
  const closing = (name, value) =>
    /^connection$/i.test(name) && /keep-alive/i.test(value) ? 'close' : value;
  const pair = ([name, value]) => [name, closing(name, value)];
  if (!Array.isArray(headers)) {
    const isTable = headers && typeof headers === 'object';
    return isTable ? Object.fromEntries(Object.entries(headers).map(pair)) : headers;
  }
  if (Array.isArray(headers[0])) return headers.map(pair);
  return headers.map((item, index) => (index % 2 ? closing(headers[index - 1], item) : item));
}

// pmr says "drain" with SIGURG: it reaches a server behind npm, and other programs ignore it.
process.once('SIGURG', function drain() {
  // A busy keep-alive connection never ends by itself, and closing it would race with the client's
  // next request. So every response from now on tells the client that it is the last.
  const response = require('http').ServerResponse.prototype;
  const { writeHead } = response;
  response.writeHead = function writeLastHead(...args) {
    this.shouldKeepAlive = false;
    if (!this.headersSent && /keep-alive/i.test(this.getHeader('connection'))) {
      this.setHeader('Connection', 'close');
    }
    return writeHead.apply(this, args.map(withoutKeepAlive));
  };

  // A cluster shares one Unix socket, so only the worker itself can stop taking connections there.
  if (require('cluster').isWorker) {
    const { Server } = require('net');
    for (const server of process._getActiveHandles()) {
      if (server instanceof Server && typeof server.address() === 'string') server._handle.close();
    }
  }
});
