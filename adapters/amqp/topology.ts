import type { Channel } from 'amqplib';
import { type ConnectContext, MessagingError, quote } from '../../src/core/adapter/index.js';
import { CreationLocks } from './creation-locks.js';
import { ACCESS_REFUSED, exchangeDeleted, NOT_FOUND, replyCode, replyText } from './failures.js';
import type { Settings } from './options.js';
import { groupQueue, type Queue, SINGLE_ACTIVE } from './queues.js';
import type { Socket } from './socket.js';

/** Each declaration borrows a channel, and a connection has only so many. */
const MAX_AT_ONCE = 8;

/** Declares exchanges and queues, and makes do with those that exist already. */
export class Topology {
  readonly #socket: Socket;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #locks: CreationLocks;
  readonly #warned = new Set<string>();
  readonly #lanes: Promise<unknown>[] = [];
  #declared = 0;
  /** Whether connecting again would bring the exchange back. */
  #exchangeEnsured = false;

  constructor(socket: Socket, settings: Settings, context: ConnectContext) {
    this.#socket = socket;
    this.#settings = settings;
    this.#context = context;
    this.#locks = new CreationLocks(socket);
  }

  /** Looks first, so that an exchange that exists needs no permission to configure it. */
  async ensureExchange(): Promise<void> {
    const { exchange, declare } = this.#settings;
    if (!declare || exchange.startsWith('amq.')) return;
    try {
      await this.#socket.borrow((channel) => channel.checkExchange(exchange));
    } catch (error) {
      if (replyCode(error) === ACCESS_REFUSED) return;
      if (replyCode(error) !== NOT_FOUND) throw error;
      await this.#socket.borrow((channel) => channel.assertExchange(exchange, 'topic', { durable: true }));
    }
    this.#exchangeEnsured = true;
  }

  /** If the exchange has been deleted, so have the bindings of all other consumers, and only reconnecting mends those. */
  async bind(channel: Channel, { name, bindingKey }: Queue): Promise<void> {
    const { exchange } = this.#settings;
    try {
      if (bindingKey !== undefined) await channel.bindQueue(name, exchange, bindingKey);
    } catch (cause) {
      if (!this.#exchangeEnsured || !replyText(cause).includes(' - no exchange ')) throw cause;
      this.#context.lost(exchangeDeleted(exchange, cause));
      const text = `The queue ${quote(name)} cannot be bound until the bus has restored the exchange ${quote(exchange)}.`;
      throw new MessagingError('CONNECTION', text, { cause });
    }
  }

  /**
   * Makes sure that the queue exists, and says whether it is known to be as declared.
   *
   * @param shared Its members expect to share its messages.
   */
  async ensureQueue({ name, declaration }: Queue, shared = false): Promise<boolean> {
    if (!declaration) return false;
    const declare = (): Promise<unknown> => this.#socket.borrow((channel) => channel.assertQueue(name, declaration));
    const quorum = declaration.arguments?.['x-queue-type'] === 'quorum';
    try {
      await this.#inLane(quorum ? () => this.#locks.guard(name, declare) : declare);
      return true;
    } catch (error) {
      const said = replyText(error);
      const differs = / - inequivalent arg '([^']+)'/.exec(said)?.[1];
      if (differs === undefined) throw error;
      const weaker = ['durable', 'auto_delete', 'x-queue-type'].includes(differs);
      if (weaker || (shared && differs === SINGLE_ACTIVE)) this.#warn(name, said);
      return false;
    }
  }

  /** Has the broker keep what `pattern` matches for the group. */
  async keep(pattern: string, group: string): Promise<void> {
    const queue = groupQueue(this.#settings, pattern, group);
    const { name, bindingKey } = queue;
    try {
      await this.ensureQueue(queue);
      await this.#inLane(() =>
        this.#socket.borrow<unknown>((channel) =>
          bindingKey === undefined ? channel.checkQueue(name) : this.bind(channel, queue),
        ),
      );
    } catch (cause) {
      if (queue.declaration || !this.#socket.live) throw this.#socket.failure(`the queue ${quote(name)}`, cause);
      const text = `The queue ${quote(name)} is not this bus's to declare, and cannot be seen: ${replyText(cause)}.`;
      throw new MessagingError('UNSUPPORTED', `${text} Create and bind it on the broker.`, { cause });
    }
  }

  #inLane(work: () => Promise<unknown>): Promise<unknown> {
    const lane = this.#declared++ % MAX_AT_ONCE;
    const done = (this.#lanes[lane] ?? Promise.resolve()).then(work);
    this.#lanes[lane] = done.catch(() => {});
    return done;
  }

  #warn(name: string, said: string): void {
    if (this.#warned.has(name)) return;
    this.#warned.add(name);
    const text = `The queue ${quote(name)} exists with other settings, and is used as it is: ${said}.`;
    this.#context.report(new MessagingError('INVALID_OPTION', `${text} To change them, empty it and delete it.`));
  }
}
