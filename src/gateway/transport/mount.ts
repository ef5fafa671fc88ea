import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Server as TlsServer } from 'node:tls';
import { MessagingError } from '../../core/errors/messaging-error.js';
import type { Reporter } from '../../core/errors/reporter.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import type { Settings } from '../options.js';
import { intercept, type RequestHandler } from './routes.js';

export type UpgradeHandler = (request: IncomingMessage, socket: Socket, head: Buffer) => void;

/** A gateway's place on a server: its own, or the caller's. */
export interface Mount {
  url(): string;
  /**
   * Takes no more connections. A caller's server is left as it was found.
   *
   * @param dismissed Resolves when the clients that were let in have gone.
   */
  close(disconnected: Promise<void>): Promise<void>;
}

/** One listener serves all the gateways on a server, so that it can tell when nobody else will answer. */
const routers = new WeakMap<Server, { routes: Map<string, UpgradeHandler>; listener: UpgradeHandler }>();

export async function mount(
  settings: Settings,
  reporter: Reporter,
  upgrades: UpgradeHandler,
  requests?: RequestHandler,
): Promise<Mount> {
  const { path, port, host } = settings;
  const attach = (server: Server): (() => void) => {
    const removers = [route(server, path, upgrades), requests && intercept(server, path, requests)];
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
    reporter.report(new MessagingError('CONNECTION', `The gateway's server failed: ${reasonOf(cause)}.`, { cause }));
  });
  const url = urlOf(server, path);
  const close = (disconnected: Promise<void>): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      // Those that never became clients. Done any sooner, it would break off the event streams too.
      void disconnected.then(() => server.closeAllConnections());
    });
  return { url: () => url, close };
}

/** Answers an upgrade with an HTTP error. */
export function rejectUpgrade(socket: Duplex, status: number, text: string): void {
  const head = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, 'Connection: close', 'Content-Type: text/plain'];
  socket.on('error', () => {});
  socket.end(`${head.join('\r\n')}\r\nContent-Length: ${text.length}\r\n\r\n${text}`, () => socket.destroy());
}

/** Returns the remover. */
function route(server: Server, path: string, handler: UpgradeHandler): () => void {
  const { routes, listener } = routers.get(server) ?? addRouter(server);
  if (routes.has(path)) {
    throw new MessagingError('INVALID_OPTION', `A gateway already serves ${quote(path)} there. Choose another "path".`);
  }
  routes.set(path, handler);
  return () => {
    routes.delete(path);
    if (routes.size > 0) return;
    server.off('upgrade', listener);
    routers.delete(server);
  };
}

function addRouter(server: Server): NonNullable<ReturnType<typeof routers.get>> {
  const routes = new Map<string, UpgradeHandler>();
  const listener: UpgradeHandler = (request, socket, head) => {
    const handler = routes.get(request.url?.split('?', 1)[0] ?? '');
    if (handler) handler(request, socket, head);
    // Once a server has a listener, Node leaves an upgrade that nobody takes open for ever.
    else if (server.listenerCount('upgrade') === 1) rejectUpgrade(socket, 404, 'No gateway serves this path.');
  };
  server.on('upgrade', listener);
  routers.set(server, { routes, listener });
  return { routes, listener };
}

function urlOf(server: Server, path: string): string {
  const address = server.address();
  if (address === null || typeof address === 'string') {
    throw new MessagingError('CONNECTION', 'The gateway has no URL until its server listens on a TCP port.');
  }
  const everywhere = address.address === '::' || address.address === '0.0.0.0';
  const host = everywhere ? 'localhost' : address.family === 'IPv6' ? `[${address.address}]` : address.address;
  return `${server instanceof TlsServer ? 'wss' : 'ws'}://${host}:${address.port}${path === '/' ? '' : path}`;
}
