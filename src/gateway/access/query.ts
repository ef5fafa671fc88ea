import type { IncomingMessage } from 'node:http';

/** A `+` is not decoded as a space, since it is a wildcard in a pattern and a digit in base64. */
export function queryOf({ url = '' }: IncomingMessage): URLSearchParams {
  const start = url.indexOf('?');
  return new URLSearchParams(start < 0 ? '' : url.slice(start).replaceAll('+', '%2B'));
}

/** Uses `?token=` if there is no `Authorization` header, which a page's `EventSource` or `WebSocket` cannot set. */
export function useQueryToken(request: IncomingMessage): void {
  const token = queryOf(request).get('token');
  if (token) request.headers.authorization ??= `Bearer ${token}`;
}
