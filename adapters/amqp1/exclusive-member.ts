import { type Consumer, type Receiver, sleep } from '../../src/core/adapter/index.js';
import { Attachment, type Origin } from './attachment.js';
import { BrokerError } from './failures.js';
import type { AmqpSocket } from './socket.js';

/** The broker does not say when a turn is free, so a member on standby asks this often. */
const ASK_EVERY = 1000;
/** Artemis's words for a subscription that has its one consumer, or that another link has just created. */
const TAKEN = /AMQ229200|AMQ229019|maximum consumer|already exists/i;

/**
 * A member that consumes only while it holds the group's turn. A client cannot ask Artemis for an exclusive queue
 * over AMQP, but it can hold a subscription that admits one link, which the broker frees when the holder dies.
 */
export class ExclusiveMember implements Consumer {
  readonly #socket: AmqpSocket;
  readonly #origin: Origin;
  readonly #receiver: Receiver;
  readonly #consume: (receiver: Receiver) => Promise<Consumer>;
  readonly #stopped = new AbortController();
  #standingBy: Promise<void> | undefined;
  #turn: Attachment | undefined;
  #consumer: Consumer | undefined;

  constructor(
    socket: AmqpSocket,
    turn: Origin,
    receiver: Receiver,
    consume: (receiver: Receiver) => Promise<Consumer>,
  ) {
    this.#socket = socket;
    this.#origin = turn;
    this.#receiver = receiver;
    this.#consume = consume;
  }

  /** Resolves when it is active or on standby. */
  async start(): Promise<this> {
    if (!(await this.#tryTurn())) this.#standingBy = this.#standBy().catch((cause) => this.#lose(cause));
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
    await this.#turn?.leave();
  }

  async #standBy(): Promise<void> {
    const { signal } = this.#stopped;
    do {
      await this.#socket.during(sleep(ASK_EVERY, signal));
    } while (!signal.aborted && !(await this.#tryTurn()));
  }

  async #tryTurn(): Promise<boolean> {
    const lost = (cause: unknown): void => this.#lose(cause);
    try {
      this.#turn = await Attachment.open(this.#socket, this.#origin, lost);
    } catch (cause) {
      if (cause instanceof BrokerError && TAKEN.test(cause.message)) return false;
      throw cause;
    }
    try {
      this.#consumer = await this.#consume({ deliver: (delivery) => this.#receiver.deliver(delivery), lost });
    } catch (cause) {
      await this.#turn.leave();
      throw cause;
    }
    return true;
  }

  #lose(cause: unknown): void {
    void this.close();
    if (!this.#socket.ended.aborted) this.#receiver.lost(cause);
  }
}
