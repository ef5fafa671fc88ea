import { isRejectedByDisconnect } from '../publish/send-queue.js';
import type { HeldChannel, HeldChannels } from './held-channels.js';
import type { OutboxSender } from './sender.js';
import type { StoredEntry } from './serial-store.js';
import { Suspicion } from './suspicion.js';

const MAX_TEST_PAUSE = 100;

const suspicions = new WeakMap<HeldChannel, Suspicion>();

/** One attempt to send a held channel's messages. It starts with the oldest alone, and doubles while they are taken. */
export class ChannelRetry {
  readonly held: HeldChannel;
  /** The channel is released, or must wait for the next attempt. */
  done = false;
  readonly #channels: HeldChannels;
  readonly #sender: OutboxSender;
  readonly #suspicion: Suspicion;
  #window = 1;
  /** During a test of later messages: how many more may be tried, and how many were refused, the oldest included. */
  #reach = 0;
  #refused = 0;

  constructor(held: HeldChannel, channels: HeldChannels, sender: OutboxSender) {
    this.held = held;
    this.#channels = channels;
    this.#sender = sender;
    this.#suspicion = suspicions.get(held) ?? new Suspicion();
    suspicions.set(held, this.#suspicion);
  }

  /** Takes the channel's next stored messages, in order. It never rejects. */
  async send(entries: readonly StoredEntry[]): Promise<void> {
    for (let index = 0; index < entries.length && !this.done; ) {
      const burst = entries.slice(index, index + Math.min(this.#window, this.held.waiting));
      const first = burst[0] as StoredEntry;
      index += burst.length;
      if (this.#reach > 0) await this.#test(first);
      // The send queue has only just given up on it, after several connections.
      else if (this.held.failures === 1 && isRejectedByDisconnect(this.held.error)) await this.#oldestFailed(first);
      else await this.#resume(burst);
      if (this.held.waiting === 0 && !this.done) this.#release();
    }
  }

  /** The store has no more of the channel's messages, so any that were expected have been deleted from it. */
  reachedEnd(): void {
    this.held.waiting = this.#refused;
    if (this.#refused === 0) this.#release();
    else this.#giveUp();
  }

  async #resume(burst: readonly StoredEntry[]): Promise<void> {
    const { held } = this;
    const alone = this.#window === 1;
    held.waiting -= burst.length;
    held.after = burst.at(-1)?.position;
    held.oldest = undefined;
    // Without waiting for these, or a channel that is published on all the time would never be released.
    if (held.waiting === 0 && !alone) this.#release();
    const outcomes = await Promise.all(burst.map((entry) => this.#sender.send(entry)));
    if (this.done) return;
    if (outcomes.includes('confirmed')) {
      held.failures = 0;
      this.#window *= 2;
      this.#suspicion.cleared();
    } else if (outcomes[0] === 'gone') {
      this.#suspicion.removed();
    }
    if (!outcomes.includes('kept')) return;
    if (alone) await this.#oldestFailed(burst[0] as StoredEntry);
    else this.#giveUp();
  }

  async #oldestFailed(entry: StoredEntry): Promise<void> {
    const { held } = this;
    if (!this.#suspicion.convicts(held, this.#sender.confirmed)) {
      this.#refused = 1;
      this.#reach = this.#suspicion.reach(held, this.#channels);
      if (this.#reach === 0) this.#giveUp();
    } else if (await this.#sender.setAside(entry, held.error)) {
      this.#suspicion.removed();
      held.waiting--;
      held.oldest = undefined;
    } else {
      this.#giveUp();
    }
  }

  async #test(entry: StoredEntry): Promise<void> {
    const { held } = this;
    held.waiting--;
    const outcome = await this.#sender.send(entry);
    if (outcome === 'confirmed') {
      this.#suspicion.passed(this.#refused);
      // After a pause, so that the oldest gets any room that a full queue frees. It is random, so as not to keep step.
      held.dueAt = performance.now() + Math.random() * MAX_TEST_PAUSE;
      held.failures++;
      this.done = true;
      return;
    }
    if (outcome === 'kept') this.#refused++;
    if (--this.#reach > 0) return;
    this.#suspicion.failed();
    held.overtaken = false;
    this.#giveUp();
  }

  #giveUp(): void {
    this.done = true;
    this.#channels.failed(this.held);
  }

  #release(): void {
    this.done = true;
    this.#channels.release(this.held);
  }
}
