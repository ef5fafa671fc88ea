import type { ConsumerSpec, Delivery } from '../../adapter/contract.js';
import { nextTurn } from '../../async/next-turn.js';
import { deferred, onAbort } from '../../async/waiting.js';
import { isInternal } from '../../channels/names.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import { ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import type { BusContext } from '../context.js';
import { MAX_PREFETCH } from '../option-rules.js';
import { InFlightMessage } from './in-flight-message.js';
import { type ConcurrencyOptions, KeyedQueue } from './keyed-queue.js';

export const CLOSE_TIMEOUT = 10_000;

/** One subscription or responder in `bus.status()`. */
export interface SubscriptionStatus {
  readonly kind: 'subscriber' | 'responder';
  readonly pattern: string;
  readonly group: string | undefined;
  /** `'connecting'` until the broker has it, at first and after each loss. */
  readonly state: 'active' | 'connecting' | 'closing';
  /** Messages in memory that wait for the handler. */
  readonly waiting: number;
  readonly running: number;
}

export function defaultPrefetch(concurrency: number): number {
  return Math.min(Math.max(100, 2 * concurrency), MAX_PREFETCH);
}

/** What subscribers and responders have in common: takes deliveries, runs them in order, and drains on close. */
export class ConsumerRunner {
  readonly spec: ConsumerSpec;
  /** Whether the broker delivers again what we leave unacknowledged. */
  readonly redelivered: boolean;
  readonly #context: BusContext;
  readonly #consumer: ReconnectingConsumer;
  readonly #scheduler: KeyedQueue<InFlightMessage>;
  readonly #leaving = new AbortController();
  readonly #outOfTime = deferred();
  readonly #closed = deferred();
  readonly #chores = new Set<Promise<void>>();
  #consumerSignal = new AbortController();
  #started = false;
  #closing = false;
  #insideHandler = false;

  /** @param run Settles the job or leaves it to the broker. It neither throws nor rejects. */
  constructor(
    context: BusContext,
    spec: ConsumerSpec,
    pace: ConcurrencyOptions,
    run: (inFlight: InFlightMessage) => Promise<void> | undefined,
  ) {
    this.spec = spec;
    this.redelivered = spec.role === 'subscriber' && spec.group !== undefined && spec.acknowledge;
    this.#context = context;
    this.#scheduler = new KeyedQueue(pace, (inFlight) => {
      this.#insideHandler = true;
      const pending = run(inFlight);
      this.#insideHandler = false;
      return pending;
    });
    this.#consumer = new ReconnectingConsumer(context, spec, {
      deliver: (delivery) => this.#deliver(delivery),
      interrupted: (error) => this.#interrupt(error),
    });
  }

  /** Aborts when no further handler or retry will start. */
  get leaving(): AbortSignal {
    return this.#leaving.signal;
  }

  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  get busy(): boolean {
    return this.#scheduler.running > 0;
  }

  /** Resolves when messages flow in; they wait for `start`. From then on, `signal` closes the intake. */
  async open(signal?: AbortSignal): Promise<void> {
    try {
      await this.#consumer.open(signal);
    } catch (error) {
      await this.close(false, 0);
      throw error;
    }
    if (signal) this.closed.then(onAbort(signal, () => void this.close(false)));
  }

  start(): void {
    this.#started = true;
    // A backlog waits a turn, so that a handler can use the subscription that `subscribe` is about to return.
    if (this.#scheduler.waiting > 0) nextTurn(() => this.#scheduler.start());
    else this.#scheduler.start();
  }

  /** Runs a job again, behind those that wait. */
  repeat({ delivery, consumerSignal, receivedAt, attempt }: InFlightMessage): void {
    if (!this.leaving.aborted && !consumerSignal.aborted)
      this.#scheduler.add(new InFlightMessage(delivery, consumerSignal, receivedAt, attempt + 1));
  }

  /** Makes closing wait for work that outlives its handler. The work must not reject. */
  track(chore: Promise<void>): Promise<void> {
    const tracked: Promise<void> = chore.then(() => void this.#chores.delete(tracked));
    this.#chores.add(tracked);
    return tracked;
  }

  /** Starts no further handler: what waits goes back to the broker when the intake closes. */
  leave(): void {
    this.#leaving.abort();
    this.#scheduler.clear();
  }

  /**
   * Stops the flow, waits up to `timeout` for the handlers, and leaves the broker.
   *
   * @param wanted Whether the application still wants the messages that wait. They are handled, rather than
   *   handed back, if the broker would not deliver them again.
   */
  close(wanted: boolean, timeout = CLOSE_TIMEOUT): Promise<void> {
    const timer = setTimeout(this.#outOfTime.resolve, timeout);
    this.closed.then(() => clearTimeout(timer));
    if (!this.#closing) {
      this.#closing = true;
      const kept = this.redelivered && this.#context.connection.capabilities.durableGroups;
      const owed = wanted || this.spec.role === 'responder' || this.redelivered;
      void this.#shutDown(owed && !kept && this.#started && !this.leaving.aborted);
    }
    // A handler that awaits the closing of its own subscription would be waiting for itself.
    return this.#insideHandler ? Promise.resolve() : this.closed;
  }

  status(): SubscriptionStatus {
    const { role, pattern, group } = this.spec;
    const { waiting, running } = this.#scheduler;
    const state = this.#closing ? 'closing' : this.#consumer.active ? 'active' : 'connecting';
    const kind = role === 'responder' ? role : 'subscriber';
    return { kind, pattern, group: kind === 'responder' ? undefined : group, state, waiting, running };
  }

  get #unfinished(): number {
    return this.#scheduler.waiting + this.#scheduler.running + this.#chores.size;
  }

  async #shutDown(drain: boolean): Promise<void> {
    if (!drain) this.leave();
    // Draining ends early if the application stops taking messages, as a stream's consumer may.
    const abandoned = deferred();
    if (drain) onAbort(this.leaving, abandoned.resolve);
    const finished = Promise.race([this.#consumer.stop(drain), abandoned.promise]).then(async () => {
      while (this.#unfinished > 0) await Promise.all([this.#scheduler.idle.wait(), ...this.#chores]);
    });
    await Promise.race([finished, this.#outOfTime.promise]);

    const name = quote(this.spec.pattern);
    const unfinished = this.#unfinished;
    if (unfinished > 0) {
      const fate = this.redelivered ? 'They stay unacknowledged' : 'They are given up';
      const text = `The subscription to ${name} closed with ${unfinished} message(s) unfinished. ${fate}.`;
      this.#context.reporter.report(new MessagingError('TIMEOUT', `${text} Give close() a longer "timeout".`));
    }
    this.leave();
    this.#consumerSignal.abort(new MessagingError('CLOSED', `The subscription to ${name} was closed.`));
    await this.#consumer.close();
    this.#closed.resolve();
  }

  #deliver(delivery: Delivery): void {
    if (isInternal(delivery.packet.channel)) delivery.ack();
    else if (!this.leaving.aborted) {
      this.#context.counters.received++;
      const receivedAt = this.spec.role === 'responder' ? performance.now() : 0;
      this.#scheduler.add(new InFlightMessage(delivery, this.#consumerSignal.signal, receivedAt));
    }
  }

  #interrupt(error: MessagingError): void {
    const { waiting } = this.#scheduler;
    if (this.redelivered) {
      this.#scheduler.clear();
      this.#consumerSignal.abort(error);
      this.#consumerSignal = new AbortController();
    } else if (waiting > 2 * this.spec.prefetch) {
      // These are our only copies, so they are kept. But each new consumer brings a new `prefetch` of its own.
      this.#scheduler.clear();
      const text = `Dropped ${waiting} messages for ${quote(this.spec.pattern)} that piled up over several reconnections.`;
      this.#context.reporter.report(
        new MessagingError('OVERFLOW', `${text} Use a group, so that the broker keeps them.`),
      );
    }
  }
}
