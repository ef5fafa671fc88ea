import type { Options } from 'amqplib';
import { sleep } from '../../src/core/adapter/index.js';
import { RESOURCE_LOCKED, replyCode } from './failures.js';
import { queueName } from './names.js';
import type { Socket } from './socket.js';

/** How long a holder that has stalled can keep the others waiting. */
const LEASE = 10_000;
const FIRST_PAUSE = 10;
const LONGEST_PAUSE = 250;
/** The broker gives an exclusive queue to one connection, and deletes it when that connection ends. */
const LOCK: Options.AssertQueue = {
  durable: false,
  exclusive: true,
  expires: LEASE,
  arguments: { 'x-queue-type': 'classic' },
};

const ignore = (): void => {};

/**
 * RabbitMQ lists a new quorum queue before it has started it, and only the declaration that creates it waits for the
 * start. Anyone else is told that it is there, and then has messages refused, or loses the connection over consuming.
 * So those who may be creating one declare it one after another.
 */
export class CreationLocks {
  readonly #socket: Socket;
  /** The latest declaration of each queue, since the broker's lock does not keep out its own connection. */
  readonly #latest = new Map<string, Promise<void>>();

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Runs `declare` when no other bus is creating `queue`. */
  async guard(queue: string, declare: () => Promise<unknown>): Promise<void> {
    const run = (): Promise<void> => this.#underLock(queue, declare);
    const done = this.#latest.get(queue)?.then(run, run) ?? run();
    this.#latest.set(queue, done);
    try {
      await done;
    } finally {
      if (this.#latest.get(queue) === done) this.#latest.delete(queue);
    }
  }

  async #underLock(queue: string, declare: () => Promise<unknown>): Promise<void> {
    const lock = queueName('lock', queue);
    const held = await this.#acquire(lock, queue);
    try {
      await declare();
    } finally {
      if (held) await this.#socket.borrow((channel) => channel.deleteQueue(lock)).catch(ignore);
    }
  }

  /** Does without the lock if it is needless or cannot be had, as by a user who may configure only the queue itself. */
  async #acquire(lock: string, queue: string): Promise<boolean> {
    const deadline = performance.now() + LEASE;
    for (let pause = FIRST_PAUSE; performance.now() < deadline; pause = Math.min(2 * pause, LONGEST_PAUSE)) {
      if (await this.#isInUse(queue)) return false;
      try {
        await this.#socket.borrow((channel) => channel.assertQueue(lock, LOCK));
        return true;
      } catch (error) {
        if (replyCode(error) !== RESOURCE_LOCKED) return false;
      }
      await sleep(pause);
    }
    return false;
  }

  /** A queue that has yet to start looks like an empty one without consumers. */
  async #isInUse(queue: string): Promise<boolean> {
    const seen = await this.#socket.borrow((channel) => channel.checkQueue(queue)).catch(ignore);
    return seen ? seen.consumerCount + seen.messageCount > 0 : false;
  }
}
