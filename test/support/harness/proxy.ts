import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { Condition } from '../../../src/core/async/waiting.js';
import { parseBrokerUrl } from '../../../src/core/options/broker-url.js';
import { checkOptions, type Rules, rule } from '../../../src/core/options/check-options.js';
import { LOOPBACK, Ports } from './ports.js';

export type Direction = 'toBroker' | 'toClient';

/** Gets each chunk just before it is passed on, with the number of its connection, counted from 1. */
export type Watcher = (bytes: Buffer, direction: Direction, connection: number) => void;

export interface StallOptions {
  /** Default: both. */
  readonly direction?: Direction;
  /** Stalls only the connections that are open now, and lets new ones work. */
  readonly onlyOpen?: boolean;
}

/** A broker, or any other server that has a URL. */
export interface ProxyTarget {
  readonly url: string;
  readonly host?: string;
  readonly port?: number;
  proxyRoute?(): ProxyRoute;
}

/** For a broker that tells its clients where to connect: the port it advertises, and the one that serves it. */
export interface ProxyRoute {
  readonly advertised: number;
  readonly port: number;
}

export interface TcpProxy {
  /** The target's URL with the proxy's address in it. */
  readonly url: string;
  readonly host: string;
  readonly port: number;
  /** How many connections are open now. */
  readonly connections: number;
  /** How many have ever arrived, refused ones included. */
  readonly attempts: number;
  /** Resets every open connection at both ends. What a stall held back is lost; the stall itself goes on. */
  cut(): void;
  /** Passes nothing on, not even a close, until `resume()`. */
  stall(options?: StallOptions): void;
  resume(): void;
  /** While on, each new connection is reset as it arrives. Open ones go on. */
  refuse(on?: boolean): void;
  /** A watcher that calls `cut()` or `stall()` keeps the chunk it was shown from arriving. Returns the remover. */
  watch(watcher: Watcher): () => void;
  close(): Promise<void>;
}

const DIRECTIONS = ['toBroker', 'toClient'] as const;
const STALL_RULES: Rules<StallOptions> = { direction: rule.oneOf(...DIRECTIONS), onlyOpen: rule.boolean };

/** A TCP proxy on loopback in front of a broker, or of one listener given by its URL. */
export async function startProxy(target: ProxyTarget | string): Promise<TcpProxy> {
  const server: ProxyTarget = typeof target === 'string' ? { url: target } : target;
  const [address] = parseBrokerUrl(server.url).hosts;
  const route = server.proxyRoute?.();
  const host = server.host ?? address?.host;
  const targetPort = route?.port ?? server.port ?? address?.port;
  if (!host || !targetPort) throw new Error('startProxy() needs a broker, or a URL with a host and a port.');

  const pairs = new Set<SocketPair>();
  const watchers = new Set<Watcher>();
  const stalledFromTheStart = new Set<Direction>();
  let attempts = 0;
  let refusing = false;

  const listener = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    const number = ++attempts;
    if (refusing) return reset(client.on('error', () => {}));
    const broker = connect({ host, port: targetPort, noDelay: true, allowHalfOpen: true });
    const pair = new SocketPair(client, broker, stalledFromTheStart, (bytes, direction) => {
      for (const watcher of watchers) watcher(bytes, direction, number);
    });
    pairs.add(pair);
    void pair.relay().finally(() => pairs.delete(pair));
  });
  const ports = new Ports();
  const port = route?.advertised ?? (await ports.reserve());
  await once(listener.listen(port, LOOPBACK), 'listening').catch((error) => {
    ports.release();
    throw route
      ? new Error('This broker advertises one proxy port: close the other proxy first.', { cause: error })
      : error;
  });

  const cut = (): void => {
    for (const pair of pairs) pair.cut();
    pairs.clear();
  };
  return {
    url: server.url.replace(/^([^:]+:\/\/(?:.*@)?)[^/?]*/s, (_, head) => `${head}${LOOPBACK}:${port}`),
    host: LOOPBACK,
    port,
    get connections() {
      return pairs.size;
    },
    get attempts() {
      return attempts;
    },
    cut,
    stall(options = {}) {
      checkOptions('stall()', options, STALL_RULES);
      for (const direction of options.direction ? [options.direction] : DIRECTIONS) {
        if (!options.onlyOpen) stalledFromTheStart.add(direction);
        for (const pair of pairs) pair.stall(direction);
      }
    },
    resume() {
      stalledFromTheStart.clear();
      for (const pair of pairs) pair.resume();
    },
    refuse(on = true) {
      refusing = on;
    },
    watch(watcher) {
      watchers.add(watcher);
      return () => void watchers.delete(watcher);
    },
    async close() {
      const closed = new Promise((resolve) => listener.close(resolve));
      cut();
      await closed;
      ports.release();
    },
  };
}

/** One client's socket and the matching socket to the broker. */
class SocketPair {
  readonly #client: Socket;
  readonly #broker: Socket;
  readonly #notify: (bytes: Buffer, direction: Direction) => void;
  readonly #stalled: Set<Direction>;
  readonly #flowing = {
    toBroker: new Condition(() => !this.#stalled.has('toBroker')),
    toClient: new Condition(() => !this.#stalled.has('toClient')),
  };

  constructor(
    client: Socket,
    broker: Socket,
    stalled: Iterable<Direction>,
    notify: (bytes: Buffer, direction: Direction) => void,
  ) {
    // Errors surface where `#forward` reads.
    this.#client = client.on('error', () => {});
    this.#broker = broker.on('error', () => {});
    this.#stalled = new Set(stalled);
    this.#notify = notify;
  }

  /** Resolves when both directions have ended. Rejects only with what a watcher threw. */
  async relay(): Promise<void> {
    try {
      await Promise.all([
        this.#forward(this.#client, this.#broker, 'toBroker'),
        this.#forward(this.#broker, this.#client, 'toClient'),
      ]);
    } finally {
      this.#client.destroy();
      this.#broker.destroy();
    }
  }

  stall(direction: Direction): void {
    this.#stalled.add(direction);
  }

  resume(): void {
    this.#stalled.clear();
    for (const direction of DIRECTIONS) this.#flowing[direction].check();
  }

  cut(): void {
    reset(this.#client);
    reset(this.#broker);
    this.resume();
  }

  async #forward(from: Socket, to: Socket, direction: Direction): Promise<void> {
    const chunks = from.iterator({ destroyOnReturn: false });
    for (;;) {
      const next = await chunks.next().catch(() => undefined);
      await this.#flowing[direction].wait();
      if (!next) return reset(to);
      if (to.destroyed) return;
      if (next.done) return new Promise((resolve) => to.end(resolve));
      this.#notify(next.value, direction);
      await this.#flowing[direction].wait();
      // Waiting for each write keeps a slow reader's backlog in the sender, where it would be without the proxy.
      await new Promise((resolve) => to.write(next.value, resolve));
    }
  }
}

function reset(socket: Socket): void {
  // A socket that is still connecting, or is shutting down, cannot be reset.
  if (socket.destroyed || socket.connecting || socket.writableEnded) socket.destroy();
  else socket.resetAndDestroy();
}
