import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { Server as TlsServer } from 'node:tls';
import { MessagingError, wrapError } from '../../core/errors/messaging-error.js';
import type { Reporter } from '../../core/errors/reporter.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import type { Settings } from '../options.js';
import { type RequestHandler, routeRequests, routeUpgrades, type UpgradeHandler } from './routes.js';

/** A gateway's attachment to an HTTP server: its own, or the caller's. */
export interface Mount {
  url(): string;
  /**
   * Takes no more connections. A caller's server is left as it was found.
   *
   * @param disconnected Resolves when the admitted clients have been disconnected.
   */
  close(disconnected: Promise<void>): Promise<void>;
}

export async function mount(
  settings: Settings,
  reporter: Reporter,
  upgrades: UpgradeHandler,
  requests?: RequestHandler,
): Promise<Mount> {
  const { path, port, host } = settings;
  const attach = (server: Server): (() => void) => {
    const removers = [routeUpgrades(server, path, upgrades), requests && routeRequests(server, path, requests)];
    return () => {
      for (const remove of removers) remove?.();
    };
  };
  if (settings.server) {
    const { server } = settings;
    const remove = attach(server);
    return { url: () => urlOf(server, path), close: async () => remove() };
  }

  const server = createServer((_request, response) => {
    response.writeHead(426, { upgrade: 'websocket', connection: 'close', 'content-type': 'text/plain' });
    const orEvents = requests ? `, or get ${path}?pattern=orders/* for server-sent events` : '';
    response.end(`This is a patchbus gateway. Connect with a WebSocket${orEvents}.\n`);
  });
  attach(server);
  await once(server.listen(port, host), 'listening').catch((cause) => {
    const text = `The gateway cannot listen on port ${port} of ${quote(host)}: ${reasonOf(cause)}.`;
    throw new MessagingError('CONNECTION', `${text} Choose another "port" or "host".`, { cause });
  });
  server.on('error', (cause) => {
    reporter.report(wrapError(`The gateway's server failed`, cause, 'CONNECTION'));
  });
  const url = urlOf(server, path);
  const close = (disconnected: Promise<void>): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      // Ends the connections that were never admitted. Any sooner, it would also break off the event streams.
      void disconnected.then(() => server.closeAllConnections());
    });
  return { url: () => url, close };
}

function urlOf(server: Server, path: string): string {
  const address = server.address();
  if (address === null || typeof address === 'string') {
    throw new MessagingError('CONNECTION', 'The gateway has no URL until its server listens on a TCP port.');
  }
  const anyAddress = address.address === '::' || address.address === '0.0.0.0';
  const host = anyAddress ? 'localhost' : address.family === 'IPv6' ? `[${address.address}]` : address.address;
  return `${server instanceof TlsServer ? 'wss' : 'ws'}://${host}:${address.port}${path === '/' ? '' : path}`;
}
