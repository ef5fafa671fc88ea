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
    this.#listed = origins === '*' ? undefined : new Set(origins.map(asBrowsersSpellIt));
  }

  allow({ headers, socket }: IncomingMessage): boolean {
    const { origin, host } = headers;
    if (origin === undefined || !this.#listed) return true;
    if (!isOrigin(origin)) return false;
    const page = asBrowsersSpellIt(origin);
    if (this.#listed.has(page)) return true;

    // A plain socket may have a proxy in front that ends TLS.
    const schemes = socket instanceof TLSSocket ? ['https'] : ['http', 'https'];
    const own = schemes.map((scheme) => `${scheme}://${host}`).filter(isOrigin);
    if (!own.map(asBrowsersSpellIt).includes(page)) return false;
    return !mayBeRebound(socket, page);
  }

  /** For a plain HTTP request. A page's own GET has no `Origin`, so there the `Host` says which page it may be. */
  allowHttp(request: IncomingMessage): boolean {
    const { origin, host } = request.headers;
    const listed = this.#listed;
    if (origin !== undefined || !listed) return this.allow(request);
    const pages = [`http://${host ?? ''}`, `https://${host ?? ''}`].filter(isOrigin).map(asBrowsersSpellIt);
    return pages.some((page) => listed.has(page) || !mayBeRebound(request.socket, page));
  }
}

/** Any site can point its own name at 127.0.0.1 (DNS rebinding), and its pages then look same-origin. */
function mayBeRebound({ localAddress }: Socket, page: string): boolean {
  return isLoopback(localAddress ?? '') && !isLoopback(new URL(page).hostname);
}

/** In lower case, and without a default port. `URL.origin` would give "null" for an app's own scheme. */
function asBrowsersSpellIt(origin: string): string {
  const { protocol, host } = new URL(origin);
  return `${protocol}//${host}`.toLowerCase();
}
