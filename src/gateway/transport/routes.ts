import type { IncomingMessage, Server, ServerResponse } from 'node:http';

/** Returns whether it has taken the request. */
export type RequestHandler = (request: IncomingMessage, response: ServerResponse) => boolean;

interface Interceptor {
  readonly routes: Map<string, RequestHandler>;
  remove(): void;
}

const interceptors = new WeakMap<Server, Interceptor>();

/** Offers `handler` the requests for a path before the server's listeners get them. Returns the remover. */
export function intercept(server: Server, path: string, handler: RequestHandler): () => void {
  const { routes, remove } = interceptors.get(server) ?? addInterceptor(server);
  routes.set(path, handler);
  return () => {
    routes.delete(path);
    if (routes.size === 0) remove();
  };
}

/** A listener could not keep a request from the others, least of all from those added later. So this wraps `emit`. */
function addInterceptor(server: Server): Interceptor {
  const routes = new Map<string, RequestHandler>();
  const own = Object.getOwnPropertyDescriptor(server, 'emit');
  const emit = (name: string | symbol, ...args: unknown[]): boolean => {
    const [request, response] = args as Parameters<RequestHandler>;
    if (name === 'request' && routes.get(request.url?.split('?', 1)[0] ?? '')?.(request, response)) return true;
    return Reflect.apply(own?.value ?? Object.getPrototypeOf(server).emit, server, [name, ...args]);
  };
  const remove = (): void => {
    // Somebody has wrapped ours in turn. Without routes it passes everything on.
    if (server.emit !== emit) return;
    if (own) Object.defineProperty(server, 'emit', own);
    else Reflect.deleteProperty(server, 'emit');
    interceptors.delete(server);
  };
  server.emit = emit;
  interceptors.set(server, { routes, remove });
  return { routes, remove };
}
