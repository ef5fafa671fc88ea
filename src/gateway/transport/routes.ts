/** Hands a server's upgrades and requests to the gateway that serves their path. Several may share one server. */
import { type IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';

export type UpgradeHandler = (request: IncomingMessage, socket: Socket, head: Buffer) => void;
/** Returns whether it has taken the request. */
export type RequestHandler = (request: IncomingMessage, response: ServerResponse) => boolean;

/** Hooks into a server. Returns a function that tries to undo that, and says whether it could. */
type Attach<Handler> = (server: Server, find: (request: IncomingMessage) => Handler | undefined) => () => boolean;

/** Makes a function that adds a route and returns its remover. A server is attached to once, while it has routes. */
function router<Handler>(attach: Attach<Handler>): (server: Server, path: string, handler: Handler) => () => void {
  const tables = new WeakMap<Server, { routes: Map<string, Handler>; detach(): boolean }>();
  return (server, path, handler) => {
    const table = tables.get(server);
    const routes = table?.routes ?? new Map<string, Handler>();
    if (routes.has(path)) {
      const text = `A gateway already serves ${quote(path)} there. Choose another "path".`;
      throw new MessagingError('INVALID_OPTION', text);
    }
    const detach = table?.detach ?? attach(server, ({ url }) => routes.get(url?.split('?', 1)[0] ?? ''));
    tables.set(server, { routes: routes.set(path, handler), detach });
    return () => {
      routes.delete(path);
      if (routes.size === 0 && detach()) tables.delete(server);
    };
  };
}

/** One listener serves all the gateways on a server, so that it can tell when nobody else will answer. */
export const routeUpgrades = router<UpgradeHandler>((server, find) => {
  const listener: UpgradeHandler = (request, socket, head) => {
    const handler = find(request);
    if (handler) handler(request, socket, head);
    // Once a server has an 'upgrade' listener, Node never closes an upgrade that no listener handles.
    else if (server.listenerCount('upgrade') === 1) rejectUpgrade(socket, 404, 'No gateway serves this path.');
  };
  server.on('upgrade', listener);
  return () => {
    server.off('upgrade', listener);
    return true;
  };
});

/** Offers a request to the gateway first. This wraps `emit`, since a listener cannot hide it from the others. */
export const routeRequests = router<RequestHandler>((server, find) => {
  const original = Object.getOwnPropertyDescriptor(server, 'emit');
  const emit = (name: string | symbol, ...args: unknown[]): boolean => {
    const [request, response] = args as Parameters<RequestHandler>;
    if (name === 'request' && find(request)?.(request, response)) return true;
    return Reflect.apply(original?.value ?? Object.getPrototypeOf(server).emit, server, [name, ...args]);
  };
  server.emit = emit;
  return () => {
    // Other code has wrapped this wrapper, so it has to stay. Without routes it passes everything on.
    if (server.emit !== emit) return false;
    if (original) Object.defineProperty(server, 'emit', original);
    else Reflect.deleteProperty(server, 'emit');
    return true;
  };
});

/** Answers an upgrade with an HTTP error. */
export function rejectUpgrade(socket: Socket, status: number, text: string): void {
  const head = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, 'Connection: close', 'Content-Type: text/plain'];
  socket.on('error', () => {});
  socket.end(`${head.join('\r\n')}\r\nContent-Length: ${text.length}\r\n\r\n${text}`, () => socket.destroy());
}
