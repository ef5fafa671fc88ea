import type { OutgoingPacket } from '../../adapter/contract.js';
import { Condition, onAbort } from '../../async/waiting.js';
import { hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { OutboxMessage } from './store.js';

const MAX_BATCH_MESSAGES = 1000;
const MAX_BATCH_BYTES = 1024 * 1024;

interface PendingWrite {
  readonly message: OutboxMessage;
  resolve(): void;
  reject(reason: unknown): void;
}

/** Writes publishes to an outbox in order. Those that arrive during one write share the next, and so its `fsync`. */
export class OutboxBatchWriter {
  readonly idle = new Condition(() => this.pending === 0);
  readonly #append: (messages: readonly OutboxMessage[]) => Promise<void>;
  readonly #maxPending: number;
  readonly #waiting = new Set<PendingWrite>();
  #writing = 0;
  #running = false;
  #closed: MessagingError | undefined;

  constructor(append: (messages: readonly OutboxMessage[]) => Promise<void>, maxPending: number) {
    this.#append = append;
    this.#maxPending = maxPending;
  }

  get pending(): number {
    return this.#waiting.size + this.#writing;
  }

  /** Resolves when the outbox has the packet. */
  write(packet: OutgoingPacket, timeout: number, signal?: AbortSignal): Promise<void> {
    const { channel, body, contentType, headers, key, id, retain, tombstone, ttl } = packet;
    const expiresAt = ttl === undefined ? undefined : Date.now() + ttl;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.#closed) throw this.#closed;
      if (this.pending >= this.#maxPending) {
        const text = `Cannot store the message for ${quote(channel)}: ${this.pending} already wait for the outbox.`;
        throw new MessagingError('OVERFLOW', `${text} Await them, or raise "maxPending".`);
      }
      const settle = (outcome: () => void): void => {
        clearTimeout(timer);
        removeListener?.();
        this.#waiting.delete(entry);
        outcome();
      };
      const entry: PendingWrite = {
        message: { channel, body, contentType, headers, key, id, retain, tombstone, expiresAt },
        resolve: () => settle(resolve),
        reject: (reason) => settle(() => reject(reason)),
      };
      const timer = setTimeout(() => {
        const outcome = this.#waiting.has(entry) ? 'It was not stored' : 'It may still be stored and sent';
        const text = `The outbox did not take the message for ${quote(channel)} within ${timeout} ms. ${outcome}.`;
        entry.reject(new MessagingError('TIMEOUT', text));
      }, timeout);
      const removeListener = signal && onAbort(signal, () => entry.reject(signal.reason));
      this.#waiting.add(entry);
      if (!this.#running) void this.#run();
    });
  }

  /** Rejects what has not reached the outbox, now and later. */
  close(reason: MessagingError): void {
    this.#closed ??= reason;
    for (const entry of this.#waiting) entry.reject(reason);
  }

  async #run(): Promise<void> {
    this.#running = true;
    // Lets the publishes of this tick join the first batch.
    await undefined;
    while (this.#waiting.size > 0) {
      const batch: PendingWrite[] = [];
      let bytes = 0;
      for (const entry of this.#waiting) {
        this.#waiting.delete(entry);
        bytes += entry.message.body.length;
        if (batch.push(entry) >= MAX_BATCH_MESSAGES || bytes >= MAX_BATCH_BYTES) break;
      }
      this.#writing = batch.length;
      await this.#writeBatch(batch);
      this.#writing = 0;
    }
    this.#running = false;
    this.idle.check();
  }

  async #writeBatch(batch: readonly PendingWrite[]): Promise<void> {
    try {
      await this.#append(batch.map(({ message }) => message));
      for (const entry of batch) entry.resolve();
    } catch (cause) {
      // Some of them may still fit.
      if (batch.length > 1 && hasCode(cause, 'OVERFLOW')) {
        const half = batch.length >> 1;
        await this.#writeBatch(batch.slice(0, half));
        return this.#writeBatch(batch.slice(half));
      }
      for (const { message, reject } of batch) {
        reject(wrapError(`The outbox did not take the message for ${quote(message.channel)}`, cause));
      }
    }
  }
}
