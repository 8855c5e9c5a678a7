// Bun's own HTTP server, with no shutdown code.
/* global Bun */

Bun.serve({
  hostname: '127.0.0.1',
  port: Number(process.env.PORT),
  async fetch(request) {
    if (request.method === 'POST') {
      await request.text();
      await Bun.sleep(50);
    }
    return new Response(String(process.pid));
  },
});
