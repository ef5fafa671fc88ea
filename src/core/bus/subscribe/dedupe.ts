import { Backoff } from '../../async/backoff.js';
import { abortable, type Deferred, deferred, onAbort, sleep } from '../../async/waiting.js';
import { wrapError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';
import { quote } from '../../errors/text.js';
import { BoundedSet } from '../../ids/bounded-set.js';
import type { DedupeStore, SubscribeOptions } from '../options.js';
import type { InFlightMessage } from './in-flight-message.js';

/** `'busy'`: another copy is being handled, here or by another worker. Only its outcome tells whether to skip. */
export type Verdict = 'new' | 'repeat' | 'busy';

/** The copy of a message that may be handled now. */
interface Holder {
  readonly inFlight: InFlightMessage;
  /** Resolves to whether it succeeded. */
  readonly finished: Deferred<boolean>;
  claimed: boolean;
  /** Some copy has succeeded, so a release would undo the record of that. */
  added: boolean;
  finishing: boolean;
  removeListener?: (() => void) | undefined;
  /** Told whether this copy was given up. See `isCovered`. */
  spare?: (givenUp: boolean) => void;
  givenUp?: boolean;
}

const POLLING = new Backoff({ delay: 20, maxDelay: 1000 });
/** About half a minute. */
const POLLS_BEFORE_WARNING = 35;

const idOf = ({ delivery }: InFlightMessage): string => delivery.packet.id as string;

/** Keeps a subscription from handling one message id twice. Its methods take only messages that have an id. */
export class Dedupe {
  readonly #store: DedupeStore;
  readonly #reporter: Reporter;
  readonly #holders = new Map<string, Holder>();

  constructor(option: NonNullable<SubscribeOptions['dedupe']>, reporter: Reporter) {
    const { window = 10_000, store } = typeof option === 'object' ? option : {};
    this.#store = store ?? new BoundedSet(window);
    this.#reporter = reporter;
  }

  /** After `'new'`, the message holds its id until `add` or `release`. It rejects if the store does. */
  async check(inFlight: InFlightMessage): Promise<Verdict> {
    const id = idOf(inFlight);
    const current = this.#holders.get(id);
    if (current && current.inFlight !== inFlight) return 'busy';
    if (current) return 'new';
    const holder = this.#hold(inFlight);
    let verdict: Verdict | undefined;
    try {
      if (await this.#store.has(id)) verdict = 'repeat';
      else if (!this.#store.claim) verdict = 'new';
      else {
        holder.claimed = Boolean(await this.#store.claim(id));
        verdict = holder.claimed ? 'new' : 'busy';
      }
      return verdict;
    } finally {
      if (verdict !== 'new') this.#free(holder, verdict === 'repeat');
    }
  }

  /** Checks and, if need be, waits. */
  async decide(inFlight: InFlightMessage, stopping: AbortSignal): Promise<Verdict> {
    const verdict = await this.check(inFlight);
    return verdict === 'busy' ? this.wait(inFlight, stopping) : verdict;
  }

  /** Checks again until the other copy has an outcome. It stays `'busy'` if the subscription or the consumer ends. */
  async wait(inFlight: InFlightMessage, stopping: AbortSignal): Promise<Verdict> {
    const id = idOf(inFlight);
    const { consumerSignal } = inFlight;
    for (let polls = 0; ; ) {
      const holder = this.#holders.get(id);
      if (!holder && ++polls === POLLS_BEFORE_WARNING) this.#warnOfClaim(inFlight);
      const next = holder?.finished.promise ?? sleep(POLLING.jittered(polls), stopping);
      // The outcome of a copy in this process still counts while the subscription closes.
      const succeeded = await abortable<unknown>(next, consumerSignal).catch(() => false);
      if (succeeded) return 'repeat';
      if (stopping.aborted || consumerSignal.aborted) return 'busy';
      const verdict = await this.check(inFlight);
      if (verdict !== 'busy') return verdict;
    }
  }

  /**
   * Whether this subscription holds another, unsettled delivery of the message, so that the broker need not keep this
   * one. The first `spare` for that delivery is told its outcome, and any further one is told at once that it is not needed.
   */
  isCovered(inFlight: InFlightMessage, spare: (givenUp: boolean) => void): boolean {
    const holder = this.#holders.get(idOf(inFlight));
    if (!holder || holder.finishing || holder.inFlight.settled || holder.inFlight.consumerSignal.aborted) return false;
    if (holder.spare) spare(false);
    else holder.spare = spare;
    return true;
  }

  /** Records that the message was handled. It never rejects. */
  async add(inFlight: InFlightMessage): Promise<void> {
    // The broker may have taken the message back, so that the id is free or a later copy holds it.
    const earlier = this.#holders.get(idOf(inFlight));
    // A release that is under way must not reach the store after this.
    if (earlier?.finishing) await earlier.finished.promise;
    const current = this.#holders.get(idOf(inFlight)) ?? this.#hold(inFlight);
    current.added = true;
    const holder = this.#beginToFinish(inFlight);
    await this.#tell('add', idOf(inFlight), 'A repeat would be handled');
    if (holder) this.#free(holder, true);
  }

  /** Lets another copy be handled, if this one holds the id. It never rejects. */
  async release(inFlight: InFlightMessage, givenUp = false): Promise<void> {
    const holder = this.#beginToFinish(inFlight);
    if (holder) holder.givenUp = givenUp;
    if (holder?.claimed && !holder.added)
      await this.#tell('release', idOf(inFlight), 'A repeat waits until the claim expires');
    if (holder) this.#free(holder, holder.added);
  }

  /** For a message whose handler has returned without settling it: it lets go if the broker takes the message back. */
  releaseOnAbort(inFlight: InFlightMessage): void {
    const holder = this.#holders.get(idOf(inFlight));
    if (holder?.inFlight !== inFlight || holder.finishing) return;
    holder.removeListener = onAbort(inFlight.consumerSignal, () => void this.release(inFlight));
  }

  #hold(inFlight: InFlightMessage): Holder {
    const holder = { inFlight, finished: deferred<boolean>(), claimed: false, added: false, finishing: false };
    this.#holders.set(idOf(inFlight), holder);
    return holder;
  }

  #beginToFinish(inFlight: InFlightMessage): Holder | undefined {
    const holder = this.#holders.get(idOf(inFlight));
    if (holder?.inFlight !== inFlight || holder.finishing) return undefined;
    holder.finishing = true;
    holder.removeListener?.();
    return holder;
  }

  #free({ inFlight, finished, spare, givenUp = false }: Holder, succeeded: boolean): void {
    this.#holders.delete(idOf(inFlight));
    finished.resolve(succeeded);
    spare?.(givenUp);
  }

  async #tell(method: 'add' | 'release', id: string, consequence: string): Promise<void> {
    try {
      await this.#store[method]?.(id);
    } catch (cause) {
      const text = `The dedupe store did not ${method === 'add' ? 'take' : method} the id ${quote(id)}`;
      this.#reporter.report(wrapError(text, cause, 'REJECTED', consequence), { key: `dedupe ${method}` });
    }
  }

  #warnOfClaim({ delivery: { packet } }: InFlightMessage): void {
    const text = `The message ${quote(packet.id as string)} on ${quote(packet.channel)} waits for another worker's claim.`;
    const hint = 'If that worker has died, release the id, and make the claims in the dedupe store expire.';
    this.#reporter.warn(`${text} ${hint}`, { key: 'dedupe claim' });
  }
}
