import type { Options } from 'amqplib';
import { sleep } from '../../src/core/adapter/index.js';
import { Backoff } from '../../src/core/async/backoff.js';
import { Mutex } from '../../src/core/async/mutex.js';
import { RESOURCE_LOCKED, replyCode } from './errors.js';
import { queueName } from './names.js';
import type { Socket } from './socket.js';

/** How long a holder that has stalled can keep the others waiting. */
const LOCK_TIMEOUT = 10_000;
const BACKOFF = new Backoff({ delay: 10, maxDelay: 250 });
/** The broker gives an exclusive queue to one connection, and deletes it when that connection ends. */
const LOCK: Options.AssertQueue = {
  durable: false,
  exclusive: true,
  expires: LOCK_TIMEOUT,
  arguments: { 'x-queue-type': 'classic' },
};

const ignore = (): void => {};

/**
 * RabbitMQ lists a new quorum queue before it has started it, and only the declaration that creates it waits for the
 * start. Any other client is told that it exists, and then has messages refused, or is disconnected when it consumes.
 * So buses that may be creating a quorum queue declare it one at a time, with an exclusive queue as the lock.
 */
export class CreationLocks {
  readonly #socket: Socket;
  /** One for each queue being declared, since the lock on the broker excludes only other connections. */
  readonly #mutexes = new Map<string, Mutex>();

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Runs `declare` when no other bus is creating `queue`. */
  async withLock(queue: string, declare: () => Promise<unknown>): Promise<void> {
    const mutex = this.#mutexes.get(queue) ?? new Mutex();
    this.#mutexes.set(queue, mutex);
    try {
      await mutex.run(() => this.#underLock(queue, declare));
    } finally {
      if (!mutex.locked) this.#mutexes.delete(queue);
    }
  }

  async #underLock(queue: string, declare: () => Promise<unknown>): Promise<void> {
    const lock = queueName('lock', queue);
    const held = await this.#acquire(lock, queue);
    try {
      await declare();
    } finally {
      if (held) await this.#socket.withChannel((channel) => channel.deleteQueue(lock)).catch(ignore);
    }
  }

  /** Returns false if the lock is not needed or unavailable, as for a user who may configure only the queue itself. */
  async #acquire(lock: string, queue: string): Promise<boolean> {
    const deadline = performance.now() + LOCK_TIMEOUT;
    for (let attempt = 1; performance.now() < deadline; attempt++) {
      if (await this.#isInUse(queue)) return false;
      try {
        await this.#socket.withChannel((channel) => channel.assertQueue(lock, LOCK));
        return true;
      } catch (error) {
        if (replyCode(error) !== RESOURCE_LOCKED) return false;
      }
      await sleep(BACKOFF.after(attempt));
    }
    return false;
  }

  /** A queue that has yet to start looks like an empty one without consumers. */
  async #isInUse(queue: string): Promise<boolean> {
    const seen = await this.#socket.withChannel((channel) => channel.checkQueue(queue)).catch(ignore);
    return seen ? seen.consumerCount + seen.messageCount > 0 : false;
  }
}
