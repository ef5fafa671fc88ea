import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';

const ORIGIN = /^[a-z][a-z0-9+.-]*:\/\/[^\s/?#@*]+$/i;
const LOOPBACK = /^(?:(?:.+\.)?localhost|(?:::ffff:)?127(?:\.\d{1,3}){3}|::1|\[::1\])$/i;

export function isOrigin(value: unknown): boolean {
  return typeof value === 'string' && ORIGIN.test(value) && URL.canParse(value);
}

export function isLoopback(host: string): boolean {
  return LOOPBACK.test(host);
}

/** Decides which pages may connect. A request without `Origin` is not a page's WebSocket, and passes. */
export class Origins {
  readonly #listed: ReadonlySet<string> | undefined;

  constructor(origins: readonly string[] | '*') {
    this.#listed = origins === '*' ? undefined : new Set(origins.map(normalizeOrigin));
  }

  allow({ headers, socket }: IncomingMessage): boolean {
    const { origin, host } = headers;
    if (origin === undefined || !this.#listed) return true;
    if (!isOrigin(origin)) return false;
    const pageOrigin = normalizeOrigin(origin);
    if (this.#listed.has(pageOrigin)) return true;

    // A plain socket may have a proxy in front that ends TLS.
    const schemes = socket instanceof TLSSocket ? ['https'] : ['http', 'https'];
    const sameOrigins = schemes.map((scheme) => `${scheme}://${host}`).filter(isOrigin);
    if (!sameOrigins.map(normalizeOrigin).includes(pageOrigin)) return false;
    return !mayBeDnsRebinding(socket, pageOrigin);
  }

  /** For a plain HTTP request. A same-origin GET has no `Origin`, so its `Host` is checked instead. */
  allowHttp(request: IncomingMessage): boolean {
    const { origin, host } = request.headers;
    const listed = this.#listed;
    if (origin !== undefined || !listed) return this.allow(request);
    const pageOrigins = [`http://${host ?? ''}`, `https://${host ?? ''}`].filter(isOrigin).map(normalizeOrigin);
    return pageOrigins.some((pageOrigin) => listed.has(pageOrigin) || !mayBeDnsRebinding(request.socket, pageOrigin));
  }
}

/** Any site can point its own name at 127.0.0.1 (DNS rebinding), and its pages then look same-origin. */
function mayBeDnsRebinding({ localAddress }: Socket, pageOrigin: string): boolean {
  return isLoopback(localAddress ?? '') && !isLoopback(new URL(pageOrigin).hostname);
}

/** In lower case, and without a default port. `URL.origin` would give "null" for an app's own scheme. */
function normalizeOrigin(origin: string): string {
  const { protocol, host } = new URL(origin);
  return `${protocol}//${host}`.toLowerCase();
}
