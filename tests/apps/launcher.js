// Like `next start`: the server is a child in a session of its own, and signals are not passed on.
const { spawn } = require('node:child_process');

spawn(process.execPath, ['server.js'], { detached: true, stdio: 'inherit' });
