import { type Consumer, type Receiver, sleep } from '../../src/core/adapter/index.js';
import { BrokerError } from './errors.js';
import { type LinkSource, ReceiverLink } from './receiver-link.js';
import type { Socket } from './socket.js';

/** The broker does not announce that the lock is free, so a member on standby tries for it at this interval. */
const RETRY_INTERVAL = 1000;
/** Artemis's errors for a subscription that has its one consumer, or that another link has just created. */
const LOCK_TAKEN = /AMQ229200|AMQ229019|maximum consumer|already exists/i;

type StartConsumer = (receiver: Receiver) => Promise<Consumer>;

/**
 * A member that consumes only while it holds the group's lock. A client cannot ask Artemis for an exclusive queue
 * over AMQP, but it can hold a subscription that admits one link, which the broker frees when the holder dies.
 */
export class ExclusiveMember implements Consumer {
  readonly #socket: Socket;
  readonly #lockSource: LinkSource;
  readonly #receiver: Receiver;
  readonly #consume: StartConsumer;
  readonly #stopped = new AbortController();
  #standingBy: Promise<void> | undefined;
  #lock: ReceiverLink | undefined;
  #consumer: Consumer | undefined;

  constructor(socket: Socket, lock: LinkSource, receiver: Receiver, consume: StartConsumer) {
    this.#socket = socket;
    this.#lockSource = lock;
    this.#receiver = receiver;
    this.#consume = consume;
  }

  /** Resolves when it is active or on standby. */
  async start(): Promise<this> {
    if (!(await this.#tryLock())) this.#standingBy = this.#standBy().catch((cause) => this.#lose(cause));
    return this;
  }

  async stop(drain: boolean): Promise<void> {
    this.#stopped.abort();
    await this.#standingBy;
    await this.#consumer?.stop(drain);
  }

  async close(): Promise<void> {
    this.#stopped.abort();
    await this.#standingBy;
    // In this order, so that the next member finds what this one left unsettled at the head of the queue.
    await this.#consumer?.close();
    await this.#lock?.close();
  }

  async #standBy(): Promise<void> {
    const { signal } = this.#stopped;
    do {
      await this.#socket.untilEnded(sleep(RETRY_INTERVAL, signal));
    } while (!signal.aborted && !(await this.#tryLock()));
  }

  async #tryLock(): Promise<boolean> {
    const lost = (cause: unknown): void => this.#lose(cause);
    try {
      this.#lock = await ReceiverLink.open(this.#socket, this.#lockSource, lost);
    } catch (cause) {
      if (cause instanceof BrokerError && LOCK_TAKEN.test(cause.message)) return false;
      throw cause;
    }
    try {
      this.#consumer = await this.#consume({ deliver: (delivery) => this.#receiver.deliver(delivery), lost });
    } catch (cause) {
      await this.#lock.close();
      throw cause;
    }
    return true;
  }

  #lose(cause: unknown): void {
    void this.close();
    if (!this.#socket.ended.aborted) this.#receiver.lost(cause);
  }
}
