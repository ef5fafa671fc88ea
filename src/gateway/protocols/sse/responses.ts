import type { ServerResponse } from 'node:http';

const COMMON = { 'cache-control': 'no-store, no-transform', 'x-content-type-options': 'nosniff', connection: 'close' };

/** Starts a stream. The wait before a reconnection varies, so that clients do not all come back at once. */
export function beginStream(response: ServerResponse): void {
  // Without the last header, nginx holds events back until its buffer is full.
  response.writeHead(200, { ...COMMON, 'content-type': 'text/event-stream; charset=utf-8', 'x-accel-buffering': 'no' });
  response.write(`retry: ${1000 + Math.floor(Math.random() * 1000)}\n\n`);
}

export function sendError(response: ServerResponse, status: number, text: string): void {
  const challenge = status === 401 ? { 'www-authenticate': 'Bearer' } : undefined;
  response.writeHead(status, { ...COMMON, ...challenge, 'content-type': 'text/plain; charset=utf-8' });
  response.end(`${text}\n`);
}

/** An `EventSource` never retries after a status other than 200, but it does after a stream that ends. */
export function askToRetry(response: ServerResponse, text: string): void {
  if (response.req.headers.accept?.includes('text/event-stream')) {
    beginStream(response);
    response.end(`: ${JSON.stringify(text)}\n\n`);
  } else {
    sendError(response, 503, text);
  }
}
