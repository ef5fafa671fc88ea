import { Mutex } from '../../async/mutex.js';
import { Condition, onAbort, settlesWithin, sleep } from '../../async/waiting.js';
import { isRejectedByDisconnect } from '../publish/send-queue.js';
import { ChannelRetry } from './channel-retry.js';
import type { HeldChannel, HeldChannels } from './held-channels.js';
import type { OutboxSender } from './sender.js';
import type { SerialStore, StoredEntry } from './serial-store.js';

/** Between two rounds, unless the first sent something. */
const MIN_PAUSE = 25;
const MAX_PAUSE = 60_000;
/** A pause for each channel that is still refused, so that thousands of them do not keep the broker busy. */
const PAUSE_PER_REFUSAL = 2;
/** `close()` tries no further channel once this many are still refused. */
const CLOSING_REFUSALS = 20;

/** What the retrier shares with the forwarder. */
export interface RetrierParts {
  readonly store: SerialStore;
  readonly held: HeldChannels;
  readonly sender: OutboxSender;
  /** The most entries to read at once. */
  readonly maxPage: number;
  readonly signal: AbortSignal;
  isOnline(): boolean;
  onRound(): void;
}

/** Sends the messages of held channels. It reads the store behind the forwarder, which therefore never turns back. */
export class Retrier {
  readonly #parts: RetrierParts;
  readonly #rounds = new Mutex();
  readonly #hasWork = new Condition(() => this.#parts.signal.aborted || (this.#parts.held.size > 0 && this.#active));
  readonly #interrupted = new Condition(
    () => this.#parts.signal.aborted || this.#parts.held.size === 0 || this.#parts.held.added > this.#seen,
  );
  readonly #offline = new Condition(() => !this.#parts.isOnline());
  /** How many channels had been held when the latest round began. */
  #seen = 0;
  #refusalsLeft = Number.POSITIVE_INFINITY;

  constructor(parts: RetrierParts) {
    this.#parts = parts;
  }

  /** Resolves once it is stopped. It never rejects. */
  async run(): Promise<void> {
    const { signal, sender, held } = this.#parts;
    onAbort(signal, () => this.notify());
    while (!signal.aborted) {
      await this.#hasWork.wait();
      const confirmed = sender.confirmed;
      this.#seen = held.added;
      await this.#round(({ dueAt }) => dueAt <= performance.now());
      if (sender.confirmed > confirmed && held.nextDelay() <= 0) continue;
      await sleep(MIN_PAUSE, signal);
      await settlesWithin(this.#interrupted.wait(), Math.min(Math.max(held.nextDelay(), 0), MAX_PAUSE));
    }
    await this.#rounds.run(() => {});
  }

  /** Ends the current round, and tries the held channels once more, since their refusal may have ended. */
  async drained(): Promise<void> {
    this.#refusalsLeft = 0;
    void this.#rounds.run(() => (this.#refusalsLeft = CLOSING_REFUSALS));
    const round = this.#round(({ error }) => !isRejectedByDisconnect(error));
    await Promise.race([round, this.#offline.wait()]);
  }

  /** Call it when a channel is held, and when the connection changes. */
  notify(): void {
    this.#hasWork.check();
    this.#interrupted.check();
    this.#offline.check();
  }

  get #active(): boolean {
    return this.#parts.isOnline() && !this.#parts.signal.aborted;
  }

  #round(isDue: (held: HeldChannel) => boolean): Promise<void> {
    return this.#rounds.run(async () => {
      const { held, sender, onRound } = this.#parts;
      const due = new Map<string, HeldChannel>();
      // Until its sends have ended, the store may hold messages of a channel that the broker has too.
      for (const one of held.values()) if (isDue(one) && !sender.isSending(one.channel)) due.set(one.channel, one);
      for (const first of due.values()) if (this.#active && this.#refusalsLeft > 0) await this.#scan(first, due);
      onRound();
    });
  }

  /**
   * Reads on from one channel's oldest message for as long as messages are taken, so a channel that is still refused
   * costs one entry. Other due channels join when their oldest message comes by, and are taken out of `due`.
   */
  async #scan(first: HeldChannel, due: Map<string, HeldChannel>): Promise<void> {
    const { store, held, sender, maxPage, signal } = this.#parts;
    const retries = new Map<string, ChannelRetry>();
    const join = (one: HeldChannel): void => {
      due.delete(one.channel);
      retries.set(one.channel, new ChannelRetry(one, held, sender));
    };
    join(first);
    let { after } = first;
    // It goes on through a lost connection, since that may be how the broker refused.
    for (let size = 1, goOn = true; goOn && !signal.aborted; size = Math.min(2 * size, maxPage)) {
      const expected = new Map([...retries.values()].map((retry) => [retry, retry.held.waiting]));
      const page = await store.read(size, after);
      if (!page) {
        for (const one of [...[...retries.values()].map((retry) => retry.held), ...due.values()]) held.postpone(one);
        return due.clear();
      }
      if (page.length === 0) {
        // Unless the forwarder has found a newer message meanwhile.
        for (const [retry, waiting] of expected) if (retry.held.waiting === waiting) retry.reachedEnd();
        return;
      }
      after = page.at(-1)?.position;
      for (const { position, message } of page) {
        const one = due.get(message.channel);
        if (one?.oldest?.position === position) join(one);
      }
      const finished = await sendPage(page, retries);
      const refused = finished.filter((one) => held.get(one.channel) === one).length;
      this.#refusalsLeft -= refused;
      goOn = retries.size > 0 || (finished.length > refused && due.size > 0);
      if (refused > 0) await sleep(refused * PAUSE_PER_REFUSAL, signal);
    }
  }
}

/** Gives each retry its channel's entries. Removes the retries that are then done, and returns their channels. */
async function sendPage(page: readonly StoredEntry[], retries: Map<string, ChannelRetry>): Promise<HeldChannel[]> {
  const shares = new Map<ChannelRetry, StoredEntry[]>();
  for (const entry of page) {
    const retry = retries.get(entry.message.channel);
    if (retry && !shares.get(retry)?.push(entry)) shares.set(retry, [entry]);
  }
  await Promise.all([...shares].map(([retry, entries]) => retry.send(entries)));
  const finished = [...shares.keys()].filter(({ done }) => done).map(({ held }) => held);
  for (const { channel } of finished) retries.delete(channel);
  return finished;
}
