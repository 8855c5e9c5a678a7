// The route handlers of the Next.js app.

export const dynamic = 'force-dynamic';

export function GET() {
  return new Response(String(process.pid));
}

export async function POST(request) {
  await request.text();
  await new Promise((resolve) => setTimeout(resolve, 50));
  return GET();
}
