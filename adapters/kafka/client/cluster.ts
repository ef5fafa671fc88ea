import { type ConnectContext, onAbort, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { Backoff } from '../../../src/core/async/backoff.js';
import { asMessagingError } from '../../shared/errors.js';
import type { Address } from '../../shared/network.js';
import { isRetriable, SocketError, toConnectError } from '../errors.js';
import type { Settings } from '../options.js';
import { MetadataCache } from './metadata-cache.js';
import { addressText, Socket } from './socket.js';

/** A broker answers a socket's requests in order, so each kind gets its own socket: a slow one delays no other. */
type Purpose = 'produce' | 'create' | 'offsets' | 'groups';

/** How many of the cluster's advertised brokers are tried when connecting. */
const MAX_BROKERS_TRIED = 5;

/** The delay before a request is repeated after a retriable error. */
export const RETRY_BACKOFF = new Backoff({ delay: 20, maxDelay: 1000 });

/** The sockets and metadata of one connection. If a socket is lost with a request waiting, so is the connection. */
export class Cluster {
  readonly settings: Settings;
  readonly context: ConnectContext;
  /** All metadata comes from this one broker: asking several could return an older view after a newer one. */
  readonly metadataSocket: Socket;
  readonly metadata: MetadataCache;
  readonly #closing: AbortController;
  readonly #halting = new AbortController();
  readonly #sharedSockets = new Map<string, Promise<Socket>>();

  static async open(settings: Settings, context: ConnectContext): Promise<Cluster> {
    const closing = new AbortController();
    onAbort(context.signal, () => closing.abort());
    const connect = (address: Address): Promise<Socket> => Socket.open(address, settings, context, closing.signal);
    try {
      const bootstrap = await firstToOpen(settings.bootstrapServers.map(connect));
      const { brokers } = await bootstrap.call('Metadata', { topics: [] });
      if (brokers.some((broker) => addressText(broker) === addressText(bootstrap.address))) {
        return new Cluster(settings, context, closing, bootstrap);
      }
      // All further traffic goes to the addresses that the cluster gives, so find out now whether they work.
      bootstrap.close();
      const advertised = brokers.toSorted(() => Math.random() - 0.5).slice(0, MAX_BROKERS_TRIED);
      const metadataSocket = await firstToOpen(advertised.map(connect)).catch((cause) => {
        const what = `${settings.url.safe} answers, but the brokers that it names do not`;
        throw asMessagingError(what, cause, ['CONNECTION', `Check the broker's "advertised.listeners"`]);
      });
      return new Cluster(settings, context, closing, metadataSocket);
    } catch (cause) {
      closing.abort();
      throw toConnectError(settings.url.safe, cause);
    }
  }

  private constructor(settings: Settings, context: ConnectContext, closing: AbortController, metadataSocket: Socket) {
    this.settings = settings;
    this.context = context;
    this.#closing = closing;
    this.metadataSocket = metadataSocket;
    metadataSocket.onDisconnect = (error) => this.#lose(error);
    this.metadata = new MetadataCache(this);
  }

  /** Aborts when the connection ends. */
  get signal(): AbortSignal {
    return this.#closing.signal;
  }

  /** Aborts when sending, delivering and committing must stop. The sockets stay open, so that members can leave. */
  get halted(): AbortSignal {
    return this.#halting.signal;
  }

  /**
   * Opens an unshared socket, for requests that wait long. `signal` closes it, and must abort if `this.signal` does.
   */
  async connect(address: Address, signal: AbortSignal): Promise<Socket> {
    const socket = await Socket.open(address, this.settings, this.context, signal).catch((cause) => {
      if (cause instanceof SocketError) throw cause;
      // The credentials no longer work. The core's reconnection reports that, and retries until they work again.
      this.#lose(cause);
      throw new SocketError(reasonOf(cause), { cause });
    });
    // Brokers close sockets that have been idle for some minutes, which does not count as a lost connection.
    socket.onDisconnect = (error, busy) => busy && this.#lose(error);
    return socket;
  }

  /** The socket to a broker that all requests with this purpose share. It is opened again if it has closed. */
  async socket(address: Address, purpose: Purpose): Promise<Socket> {
    const key = `${purpose} ${addressText(address)}`;
    for (;;) {
      const opening = this.#sharedSockets.get(key) ?? this.connect(address, this.signal);
      this.#sharedSockets.set(key, opening);
      let socket: Socket | undefined;
      try {
        socket = await opening;
        if (socket.live) return socket;
      } finally {
        if (!socket?.live && this.#sharedSockets.get(key) === opening) this.#sharedSockets.delete(key);
      }
    }
  }

  /** Repeats `attempt` while it fails with a retriable error, for at most `requestTimeout`. */
  async retry<T>(attempt: () => Promise<T>, signal = this.signal): Promise<T> {
    const deadline = performance.now() + this.settings.requestTimeout;
    for (let failures = 1; ; failures++) {
      try {
        return await attempt();
      } catch (error) {
        if (!isRetriable(error) || performance.now() > deadline) throw error;
        await sleep(RETRY_BACKOFF.jittered(failures), signal);
        if (signal.aborted) throw error;
      }
    }
  }

  /** Returns a controller that also aborts when `parent` does. */
  scope(parent = this.signal): AbortController {
    const scope = new AbortController();
    const removeListener = onAbort(parent, () => scope.abort());
    onAbort(scope.signal, removeListener);
    return scope;
  }

  halt(): void {
    this.#halting.abort();
  }

  close(): void {
    this.halt();
    this.#closing.abort();
  }

  #lose(cause: unknown): void {
    if (this.signal.aborted) return;
    this.close();
    this.context.lost(cause);
  }
}

/** Resolves with the first socket that opens, and closes the others. Rejects at once if a login is refused. */
function firstToOpen(attempts: readonly Promise<Socket>[]): Promise<Socket> {
  return new Promise((resolve, reject) => {
    let left = attempts.length;
    let winner: Socket | undefined;
    if (left === 0) reject(new SocketError('it advertises no broker'));
    for (const attempt of attempts) {
      attempt.then(
        (socket) => {
          if (winner) socket.close();
          winner ??= socket;
          resolve(winner);
        },
        (error) => (--left === 0 || !(error instanceof SocketError)) && reject(error),
      );
    }
  });
}
