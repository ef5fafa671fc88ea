import { type ConnectContext, MessagingError, onAbort, reasonOf, sleep } from '../../../src/core/adapter/index.js';
import { Backoff } from '../../../src/core/async/backoff.js';
import { connectFailure, isTransient, SocketError } from '../errors.js';
import type { Settings } from '../options.js';
import { Catalog } from './metadata-cache.js';
import type { Address } from './requests.js';
import { addressText, Socket } from './socket.js';

/** A broker answers each socket's requests in turn, so what may be slow is kept apart from what must be prompt. */
type Purpose = 'produce' | 'create' | 'offsets' | 'groups';

/** How many of the brokers that a cluster names are tried when connecting. */
const MAX_TRIED = 5;

/** How long to wait after so many failures in a row. */
export const RETRY_BACKOFF = new Backoff({ delay: 20, maxDelay: 1000 });

/** The sockets of one connection. When one dies with a request waiting, the whole connection is lost. */
export class Cluster {
  readonly settings: Settings;
  readonly context: ConnectContext;
  /** Asks for metadata. One broker's view of the cluster never goes back in time; that of several would. */
  readonly guide: Socket;
  readonly metadata: Catalog;
  readonly #closing: AbortController;
  readonly #halting = new AbortController();
  readonly #shared = new Map<string, Promise<Socket>>();

  static async open(settings: Settings, context: ConnectContext): Promise<Cluster> {
    const closing = new AbortController();
    onAbort(context.signal, () => closing.abort());
    const dial = (address: Address): Promise<Socket> => Socket.open(address, settings, context, closing.signal);
    try {
      const seed = await firstToOpen(settings.seeds.map(dial));
      const { brokers } = await seed.call('Metadata', { topics: [] });
      if (brokers.some((broker) => addressText(broker) === addressText(seed.address))) {
        return new Cluster(settings, context, closing, seed);
      }
      // All further traffic goes to the addresses that the cluster gives, so find out now whether they work.
      seed.close();
      const named = brokers.toSorted(() => Math.random() - 0.5).slice(0, MAX_TRIED);
      const guide = await firstToOpen(named.map(dial)).catch((cause) => {
        if (cause instanceof MessagingError) throw cause;
        const text = `${settings.url.safe} answers, but the brokers that it names do not: ${reasonOf(cause)}.`;
        throw new MessagingError('CONNECTION', `${text} Check the broker's "advertised.listeners".`, { cause });
      });
      return new Cluster(settings, context, closing, guide);
    } catch (cause) {
      closing.abort();
      throw connectFailure(settings.url.safe, cause);
    }
  }

  private constructor(settings: Settings, context: ConnectContext, closing: AbortController, guide: Socket) {
    this.settings = settings;
    this.context = context;
    this.#closing = closing;
    this.guide = guide;
    guide.onDeath = (error) => this.#lose(error);
    this.metadata = new Catalog(this);
  }

  /** Aborts when the connection ends. */
  get signal(): AbortSignal {
    return this.#closing.signal;
  }

  /** Aborts when nothing more may be sent, delivered or committed. The sockets stay open for members to leave. */
  get halted(): AbortSignal {
    return this.#halting.signal;
  }

  /** Opens a socket for requests that the broker holds for long. `signal` closes it, and must follow the cluster's. */
  async dial(address: Address, signal: AbortSignal): Promise<Socket> {
    const socket = await Socket.open(address, this.settings, this.context, signal).catch((cause) => {
      if (cause instanceof SocketError) throw cause;
      // The credentials have stopped working. Reconnecting reports that, and tries until they work again.
      this.#lose(cause);
      throw new SocketError(reasonOf(cause), { cause });
    });
    // Brokers close sockets that have been idle for some minutes, which is no loss.
    socket.onDeath = (error, busy) => busy && this.#lose(error);
    return socket;
  }

  /** The socket that everything with this purpose shares. */
  async socket(address: Address, purpose: Purpose): Promise<Socket> {
    const key = `${purpose} ${addressText(address)}`;
    for (;;) {
      const opening = this.#shared.get(key) ?? this.dial(address, this.signal);
      this.#shared.set(key, opening);
      let socket: Socket | undefined;
      try {
        socket = await opening;
        if (socket.alive) return socket;
      } finally {
        if (!socket?.alive && this.#shared.get(key) === opening) this.#shared.delete(key);
      }
    }
  }

  /** Repeats `attempt` while it fails for a passing reason, for at most `requestTimeout`. */
  async persist<T>(attempt: () => Promise<T>, signal = this.signal): Promise<T> {
    const deadline = performance.now() + this.settings.requestTimeout;
    for (let failures = 1; ; failures++) {
      try {
        return await attempt();
      } catch (error) {
        if (!isTransient(error) || performance.now() > deadline) throw error;
        await sleep(RETRY_BACKOFF.jittered(failures), signal);
        if (signal.aborted) throw error;
      }
    }
  }

  /** A controller that aborts with `parent` at the latest. */
  scope(parent = this.signal): AbortController {
    const scope = new AbortController();
    const forget = onAbort(parent, () => scope.abort());
    onAbort(scope.signal, forget);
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

/** Takes the first socket that opens, and closes the others. Refused credentials end the wait. */
function firstToOpen(attempts: readonly Promise<Socket>[]): Promise<Socket> {
  return new Promise((resolve, reject) => {
    let left = attempts.length;
    let winner: Socket | undefined;
    if (left === 0) reject(new SocketError('it names none'));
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
