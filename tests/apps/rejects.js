// Leaves a rejection unhandled, and says so if it outlives that.
Promise.reject(new Error('nobody caught this'));
setTimeout(() => console.log('still here'), 50);
setInterval(() => {}, 60_000);
