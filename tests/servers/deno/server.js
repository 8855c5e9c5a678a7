// Deno's own HTTP server, with no shutdown code.
/* global Deno */

Deno.serve({ hostname: '127.0.0.1', port: Number(Deno.env.get('PORT')) }, async (request) => {
  if (request.method === 'POST') {
    await request.text();
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  return new Response(String(Deno.pid));
});
