import type { ConsumerSpec } from '../../adapter/contract.js';
import { nextTurn } from '../../async/next-turn.js';
import { deferred, onAbort } from '../../async/waiting.js';
import { isInternal } from '../../channels/names.js';
import { MessagingError } from '../../errors/messaging-error.js';
import { quote } from '../../errors/text.js';
import type { SubscriptionStatus } from '../bus.js';
import { ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import type { BusContext } from '../context.js';
import { MAX_PREFETCH } from '../option-rules.js';
import { InFlightMessage, type SourceDelivery } from './in-flight-message.js';
import { type ConcurrencyOptions, KeyedQueue } from './keyed-queue.js';
import { UnsettledMessages } from './unsettled-messages.js';

export const CLOSE_TIMEOUT = 10_000;

export function defaultPrefetch(concurrency: number): number {
  return Math.min(Math.max(100, 2 * concurrency), MAX_PREFETCH);
}

export interface RunnerOptions extends ConcurrencyOptions {
  /** Called while closing, after the handlers. Unsettled messages can still be settled until its promise resolves. */
  readonly flush?: (() => Promise<unknown> | undefined) | undefined;
  /** Called for each message that had reached its handler when the broker took it back as overdue. */
  readonly onOverdue?: (inFlight: InFlightMessage) => void;
}

type Convert = (delivery: SourceDelivery) => SourceDelivery | undefined;

/** One consumer whose deliveries go into the queue. */
interface Source {
  readonly consumer: ReconnectingConsumer;
  /** Gives the `consumerSignal` of its deliveries. It is replaced when the broker takes them back. */
  controller: AbortController;
}

/** What subscribers and responders have in common: queues deliveries, runs their handlers, and drains on close. */
export class ConsumerRunner {
  readonly spec: ConsumerSpec;
  /** Whether the broker delivers again what is left unacknowledged. */
  readonly redelivers: boolean;
  readonly #context: BusContext;
  readonly #consumer: ReconnectingConsumer;
  /** The subscription's own consumer, and those of `addSource`. */
  readonly #sources = new Set<Source>();
  readonly #options: RunnerOptions;
  readonly #queue: KeyedQueue<InFlightMessage>;
  readonly #unsettled: UnsettledMessages;
  /** Aborted by `stopDispatch`: at the start of closing, or, if it drains, at the end. */
  readonly #stopping = new AbortController();
  readonly #timedOut = deferred();
  readonly #closed = deferred();
  readonly #backgroundTasks = new Set<Promise<void>>();
  #started = false;
  #closing = false;
  #flushing = false;
  #insideHandler = false;
  /** The sequence number of the latest delivery of a consumer that has been lost. */
  #lastBeforeLoss = 0;

  /** @param run Settles the message or leaves it to the broker. It neither throws nor rejects. */
  constructor(
    context: BusContext,
    spec: ConsumerSpec,
    options: RunnerOptions,
    run: (inFlight: InFlightMessage) => Promise<void> | undefined,
  ) {
    this.spec = spec;
    this.redelivers = spec.role === 'subscriber' && spec.group !== undefined && spec.acknowledge;
    this.#context = context;
    this.#options = options;
    this.#queue = new KeyedQueue(options, (inFlight) => {
      this.#insideHandler = true;
      const pending = run(inFlight);
      this.#insideHandler = false;
      this.#unsettled.add(inFlight);
      return pending;
    });
    this.#unsettled = new UnsettledMessages(spec, context.reporter, this.#queue);
    this.#consumer = this.#createSource(spec).consumer;
  }

  /** Aborts when no further handler or retry will start. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  get busy(): boolean {
    return this.#queue.running > 0 || this.#flushing;
  }

  /** Resolves when the broker delivers; messages wait for `start`. From then on, `signal` closes the runner. */
  async open(signal?: AbortSignal): Promise<void> {
    try {
      await this.#consumer.open(signal);
    } catch (error) {
      await this.close(false, 0);
      throw error;
    }
    if (signal) this.closed.then(onAbort(signal, () => void this.close()));
  }

  /** Opens a second consumer, with the same group and settings, whose deliveries join the same queue. */
  async addSource(pattern: string, convert: Convert): Promise<void> {
    if (this.#closing) return;
    const source = this.#createSource({ ...this.spec, pattern, from: 'latest', memo: {} }, convert);
    try {
      await source.consumer.open();
    } catch (error) {
      this.#sources.delete(source);
      if (!this.#closing) throw error;
    }
  }

  start(): void {
    this.#started = true;
    // A backlog waits one tick, so that a handler can use the subscription that `subscribe` is about to return.
    if (this.#queue.waiting > 0) nextTurn(() => this.#queue.start());
    else this.#queue.start();
  }

  /** Queues an unsettled message behind those that wait, unless it can no longer be handled. */
  enqueue(inFlight: InFlightMessage): void {
    if (!this.stopping.aborted && !inFlight.consumerSignal.aborted) this.#queue.add(inFlight);
  }

  /** Makes a new, unsettled delivery of a settled message, for `enqueue`. */
  renew({ consumerSignal, receivedAt }: InFlightMessage, delivery: SourceDelivery): InFlightMessage {
    return new InFlightMessage(delivery, consumerSignal, receivedAt, this.#unsettled);
  }

  /** Asks for a settled message again: from the broker if it still has it and can, and otherwise from memory. */
  requeue(inFlight: InFlightMessage): void {
    const { delivery, consumerSignal, sequence } = inFlight;
    const ended = this.stopping.aborted || consumerSignal.aborted;
    if (ended && this.redelivers) return;
    if (ended || (this.#closing && !this.redelivers && delivery.requeue)) {
      const text = `The subscription to ${quote(this.spec.pattern)} closed before a message could return after nack().`;
      this.#context.reporter.warn(`${text} Use a group, so that the broker keeps it.`, { dropped: 1 });
    } else if (delivery.requeue && (this.redelivers || sequence > this.#lastBeforeLoss)) delivery.requeue();
    else this.enqueue(this.renew(inFlight, delivery).follow(inFlight));
  }

  /** Makes closing wait for a task that outlives its handler. The task must not reject. */
  track(task: Promise<void>): Promise<void> {
    const tracked: Promise<void> = task.then(() => void this.#backgroundTasks.delete(tracked));
    this.#backgroundTasks.add(tracked);
    return tracked;
  }

  /** Starts no further handler. A group's waiting messages go back to the broker when the runner closes. */
  stopDispatch(): void {
    if (!this.redelivers) this.#context.counters.skipped += this.#queue.waiting;
    this.#stopping.abort();
    this.#queue.clear();
    this.#unsettled.remove(({ started }) => !started);
  }

  /**
   * Stops the deliveries, waits up to `timeout` for the handlers, and leaves the broker.
   *
   * @param drain Whether the application still wants the waiting messages. If so, those that the broker would not
   *   deliver again are handled first.
   */
  close(drain = false, timeout = CLOSE_TIMEOUT): Promise<void> {
    const timer = setTimeout(this.#timedOut.resolve, timeout);
    this.closed.then(() => clearTimeout(timer));
    if (!this.#closing) {
      this.#closing = true;
      const keptByBroker = this.redelivers && this.#context.connection.capabilities.durableGroups;
      const wanted = drain || this.spec.role === 'responder' || this.redelivers;
      void this.#shutDown(wanted && !keptByBroker && this.#started && !this.stopping.aborted);
    }
    // A handler that awaits the closing of its own subscription would be waiting for itself.
    return this.#insideHandler ? Promise.resolve() : this.closed;
  }

  status(): SubscriptionStatus {
    const { role, pattern, group } = this.spec;
    const { waiting, running } = this.#queue;
    const state = this.#closing ? 'closing' : this.#consumer.active ? 'active' : 'connecting';
    const kind = role === 'responder' ? role : 'subscriber';
    return { kind, pattern, group: kind === 'responder' ? undefined : group, state, waiting, running };
  }

  get #unfinished(): number {
    return this.#queue.waiting + this.#queue.running + this.#backgroundTasks.size;
  }

  async #shutDown(drain: boolean): Promise<void> {
    if (!drain) this.stopDispatch();
    const sources = [...this.#sources];
    // Draining ends early if the application stops taking messages, as a stream's consumer may.
    const abandoned = deferred();
    if (drain) onAbort(this.stopping, abandoned.resolve);
    const stopped = Promise.all(sources.map(({ consumer }) => consumer.stop(drain)));
    const finished = Promise.race([stopped, abandoned.promise]).then(async () => {
      while (this.#unfinished > 0) await Promise.all([this.#queue.idle.wait(), ...this.#backgroundTasks]);
    });
    const inTime = (work: Promise<unknown>) => Promise.race([work.then(() => true), this.#timedOut.promise]);
    const timedOut = !(await inTime(finished)) || !(await inTime(this.#flush()));

    const name = quote(this.spec.pattern);
    const unfinished = timedOut && this.#flushing ? this.#unsettled.size : this.#unfinished;
    this.#flushing = false;
    if (unfinished > 0) {
      const outcome = this.redelivers ? 'They stay unacknowledged' : 'They are given up';
      const text = `The subscription to ${name} closed with ${unfinished} message(s) unfinished. ${outcome}.`;
      const error = new MessagingError('TIMEOUT', `${text} Give close() a longer "timeout".`);
      this.#context.reporter.report(error, { dropped: this.redelivers ? 0 : unfinished });
      this.#queue.clear();
    }
    this.stopDispatch();
    this.#unsettled.remove(() => true);
    const reason = new MessagingError('CLOSED', `The subscription to ${name} was closed.`);
    for (const { controller } of sources) controller.abort(reason);
    await Promise.all(sources.map(({ consumer }) => consumer.close()));
    this.#closed.resolve();
  }

  async #flush(): Promise<void> {
    const flushed = this.#options.flush?.();
    if (!flushed) return;
    this.stopDispatch();
    this.#flushing = true;
    await Promise.race([flushed, this.#unsettled.empty.wait()]);
    await Promise.all(this.#backgroundTasks);
  }

  #createSource(spec: ConsumerSpec, convert?: Convert): Source {
    const consumer = new ReconnectingConsumer(this.#context, spec, {
      deliver: (delivery) => this.#deliver(source, convert ? convert(delivery) : delivery),
      interrupted: (error) => this.#interrupt(source, error),
    });
    const source: Source = { consumer, controller: new AbortController() };
    this.#sources.add(source);
    return source;
  }

  #deliver({ controller }: Source, delivery: SourceDelivery | undefined): void {
    if (!delivery) return;
    if (isInternal(delivery.packet.channel)) delivery.ack();
    else if (!this.stopping.aborted) {
      this.#context.counters.received++;
      const receivedAt = this.spec.role === 'responder' ? performance.now() : 0;
      this.#queue.add(new InFlightMessage(delivery, controller.signal, receivedAt, this.#unsettled));
    }
  }

  /** Returns how many messages will be delivered again although they have reached the handler. */
  #interrupt(source: Source, error: MessagingError): number {
    this.#lastBeforeLoss = this.#unsettled.latest;
    const { waiting } = this.#queue;
    const { controller } = source;
    if (this.redelivers) {
      // The broker delivers this source's messages again. Those of the other sources it still counts as delivered.
      this.#queue.clear(({ consumerSignal }) => consumerSignal !== controller.signal);
      const started = this.#unsettled
        .remove(({ consumerSignal }) => consumerSignal === controller.signal)
        .filter((inFlight) => inFlight.started || inFlight.progress);
      if (error.code === 'TIMEOUT') for (const inFlight of started) this.#options.onOverdue?.(inFlight);
      controller.abort(error);
      source.controller = new AbortController();
      return started.length;
    }
    if (waiting > 2 * this.spec.prefetch * this.#sources.size) {
      // These are the only copies, so they are kept up to this bound: each new consumer adds a whole `prefetch`.
      this.#queue.clear();
      const text = `Dropped ${waiting} messages for ${quote(this.spec.pattern)} that piled up over several reconnections.`;
      const hint = 'Use a group, so that the broker keeps them.';
      this.#context.reporter.report(new MessagingError('OVERFLOW', `${text} ${hint}`), { dropped: waiting });
    }
    return 0;
  }
}
