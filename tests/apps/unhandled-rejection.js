// Leaves a promise rejection unhandled, and prints a line if the process survives that.
Promise.reject(new Error('nobody caught this'));
setTimeout(() => console.log('still here'), 50);
setInterval(() => {}, 60_000);
