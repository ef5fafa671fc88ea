import type { Channel } from 'amqplib';
import { type ConnectContext, DEAD_LETTER_GROUP, MessagingError, quote } from '../../src/core/adapter/index.js';
import { Mutex } from '../../src/core/async/mutex.js';
import { CreationLocks } from './creation-locks.js';
import { ACCESS_REFUSED, exchangeDeleted, NOT_FOUND, replyCode, replyText } from './errors.js';
import type { Settings } from './options.js';
import { groupQueue, type Queue, SINGLE_ACTIVE } from './queues.js';
import type { Socket } from './socket.js';

/** Each declaration opens a temporary channel, and a connection has a limited number of channels. */
const MAX_CONCURRENT = 8;

/** Declares exchanges and queues, and uses those that exist already as they are. */
export class Topology {
  readonly #socket: Socket;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #locks: CreationLocks;
  readonly #redeclaring = new Map<string, Promise<void>>();
  readonly #warned = new Set<string>();
  readonly #slots = Array.from({ length: MAX_CONCURRENT }, () => new Mutex());
  #nextSlot = 0;
  /** Whether connecting again would bring the exchange back. */
  #exchangeEnsured = false;

  constructor(socket: Socket, settings: Settings, context: ConnectContext) {
    this.#socket = socket;
    this.#settings = settings;
    this.#context = context;
    this.#locks = new CreationLocks(socket);
  }

  /** Checks first, so that an exchange that exists needs no permission to configure it. */
  async ensureExchange(): Promise<void> {
    const { exchange } = this.#settings;
    if (!this.#declaresExchange) return;
    try {
      await this.#socket.withChannel((channel) => channel.checkExchange(exchange));
    } catch (error) {
      if (replyCode(error) === ACCESS_REFUSED) return;
      if (replyCode(error) !== NOT_FOUND) throw error;
      await this.#socket.withChannel((channel) => channel.assertExchange(exchange, 'topic', { durable: true }));
    }
    this.#exchangeEnsured = true;
  }

  /** A deleted exchange has lost the bindings of all other consumers too, so this reconnects to restore them. */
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
   * Makes sure that the queue exists, and returns whether it is known to have the declared arguments.
   *
   * @param shared The consumer expects to share the messages, so a single active consumer is worth a warning.
   */
  async ensureQueue({ name, declaration }: Queue, shared = false): Promise<boolean> {
    if (!declaration) return false;
    const declare = () => this.#socket.withChannel((channel) => channel.assertQueue(name, declaration));
    const quorum = declaration.arguments?.['x-queue-type'] === 'quorum';
    try {
      await this.limitConcurrency<unknown>(quorum ? () => this.#locks.withLock(name, declare) : declare);
      return true;
    } catch (error) {
      const reason = replyText(error);
      const differs = / - inequivalent arg '([^']+)'/.exec(reason)?.[1];
      if (differs === undefined) throw error;
      const affectsDurability = ['durable', 'auto_delete', 'x-queue-type'].includes(differs);
      if (affectsDurability || (shared && differs === SINGLE_ACTIVE)) this.#warn(name, reason);
      return false;
    }
  }

  /** Declares and binds the group's queue. If this bus does not declare it, only checks that it exists. */
  async ensureGroup(pattern: string, group: string): Promise<void> {
    const queue = groupQueue(this.#settings, pattern, group);
    const { name, bindingKey } = queue;
    try {
      await this.ensureQueue(queue);
      await this.limitConcurrency(() =>
        this.#socket.withChannel<unknown>((channel) =>
          bindingKey === undefined ? channel.checkQueue(name) : this.bind(channel, queue),
        ),
      );
    } catch (cause) {
      if (queue.declaration || !this.#socket.live) throw this.#socket.toError(`the queue ${quote(name)}`, cause);
      const text = `The queue ${quote(name)} is not declared by this bus, and is missing or forbidden: ${replyText(cause)}.`;
      throw new MessagingError('UNSUPPORTED', `${text} Create and bind it on the broker.`, { cause });
    }
  }

  /** Runs before every dead letter. `mandatory` would not reveal a deleted queue if a wildcard binding matches too. */
  ensureDeadLetterQueue(channel: string): Promise<void> {
    const { declare, consumeFrom } = this.#settings;
    if (!declare || consumeFrom.has(channel)) return Promise.resolve();
    const done =
      this.#redeclaring.get(channel) ??
      this.ensureGroup(channel, DEAD_LETTER_GROUP).finally(() => this.#redeclaring.delete(channel));
    this.#redeclaring.set(channel, done);
    return done;
  }

  /** Reconnects if a publish found the exchange deleted. Its bindings went with it, and no consumer is told. */
  onRefusal(cause: unknown): void {
    if (replyCode(cause) !== NOT_FOUND || !this.#declaresExchange) return;
    // Deferred, so that the refused publish fails with the broker's reason and not with a lost connection.
    setImmediate(() => this.#context.lost(exchangeDeleted(this.#settings.exchange, cause)));
  }

  /** Runs work that opens temporary channels. */
  limitConcurrency<T>(work: () => Promise<T>): Promise<T> {
    return (this.#slots[this.#nextSlot++ % MAX_CONCURRENT] as Mutex).run(work);
  }

  get #declaresExchange(): boolean {
    return this.#settings.declare && !this.#settings.exchange.startsWith('amq.');
  }

  #warn(name: string, reason: string): void {
    if (this.#warned.has(name)) return;
    this.#warned.add(name);
    const text = `The queue ${quote(name)} exists with other settings, and is used as it is: ${reason}.`;
    this.#context.report(new MessagingError('INVALID_OPTION', `${text} To change them, empty it and delete it.`));
  }
}
