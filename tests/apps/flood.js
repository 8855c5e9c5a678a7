// Prints far more than a pipe holds, and exits without waiting for it to be read.
for (let line = 1; line <= 20_000; line++) console.log(`line ${line} ${'x'.repeat(60)}`);
process.exit(0);
