import type { IncomingMessage } from 'node:http';

/** A `+` stays what it is, since it is a wildcard in a pattern and a digit in base64. */
export function queryOf({ url = '' }: IncomingMessage): URLSearchParams {
  const start = url.indexOf('?');
  return new URLSearchParams(start < 0 ? '' : url.slice(start).replaceAll('+', '%2B'));
}

/** Lets `?token=` stand in for the header, which a page's `EventSource` or `WebSocket` cannot set. */
export function useQueryToken(request: IncomingMessage): void {
  const token = queryOf(request).get('token');
  if (token) request.headers.authorization ??= `Bearer ${token}`;
}
