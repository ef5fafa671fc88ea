import { type Deferred, deferred, settlesWithin } from '../async/waiting.js';
import { Matcher } from '../channels/matcher.js';
import { codeOf, hasCode, MessagingError, wrapError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { BridgePort, LocalSubscription } from '../events/bridge-port.js';
import type { TopicEvent } from '../events/event.js';
import type { EventAdmin } from '../events/event-admin.js';
import { CLOSE_TIMEOUT, type Drainable } from '../extension.js';
import type { ActiveRoute } from '../routing/route-table.js';
import type { BridgeContext, OutboundMapping, OutboundStatus } from './outbound-route.js';

/** How many events may await the broker's confirmation; more wait in the EventAdmin's queue. */
const MAX_IN_FLIGHT = 1000;

/** Whether a failed publish could have succeeded at another time. Such a failure hits every event while it lasts. */
const isFaultOfBroker = (error: unknown): boolean =>
  !hasCode(error, 'ENCODE', 'TOO_LARGE', 'INVALID_CHANNEL', 'INVALID_OPTION', 'UNSUPPORTED');

/** The outbound side of a bridge. All routes share one queue, so that events leave in the order of posting. */
export class OutboundQueue implements Drainable {
  readonly #context: BridgeContext;
  readonly #events: EventAdmin;
  readonly #subscription: LocalSubscription;
  readonly #matcher = new Matcher<OutboundMapping>();
  /** Each with its sequence number. Where two would send one event to one channel, only the older does. */
  readonly #mappings = new Map<OutboundMapping, number>();
  /** Events are numbered as they leave the queue. These are the numbers still in flight, lowest first. */
  readonly #inFlight = new Set<number>();
  readonly #waiters = new Set<{ upTo: number; finished: Deferred<void> }>();
  readonly #removeFromBus: () => void;
  #taken = 0;
  #added = 0;
  #lost: { count: number; first: MessagingError } | undefined;
  #hintedAtRelay = false;
  #closed = false;

  constructor(context: BridgeContext, events: EventAdmin, port: BridgePort, maxPending: number | undefined) {
    this.#context = context;
    this.#events = events;
    this.#subscription = port.subscribeLocal([], (event) => this.#forward(event), {
      ordered: false,
      concurrency: Math.min(MAX_IN_FLIGHT, context.extension.maxPending),
      maxPending,
      overflow: 'discard-oldest',
      onDrop: (event, error) => this.#dropped(event, error),
      onRemote: (event) => this.#skipRemote(event),
    });
    this.#removeFromBus = context.extension.onDrain(this);
  }

  get pending(): number {
    return this.#subscription.registration.pending;
  }

  get busy(): boolean {
    return this.pending > 0;
  }

  activeRoute(mapping: OutboundMapping): ActiveRoute {
    const { counters, status } = mapping;
    return {
      counters,
      open: async () => {
        if (status !== undefined) this.#context.origin.statusTopics.add(status);
        this.#mappings.set(mapping, this.#added++);
        this.#matcher.add(counters.pattern, mapping);
        this.#listen();
      },
      close: async ({ timeout = CLOSE_TIMEOUT } = {}) => {
        await settlesWithin(this.drained(), timeout);
        this.#mappings.delete(mapping);
        this.#matcher.delete(counters.pattern, mapping);
        this.#listen();
      },
    };
  }

  /** Resolves when the events posted so far are confirmed or have failed, however many are posted meanwhile. */
  async drained(): Promise<void> {
    const waiter = { upTo: this.#taken + this.pending - this.#inFlight.size, finished: deferred() };
    this.#waiters.add(waiter);
    await Promise.race([waiter.finished.promise, this.#subscription.drained()]);
    this.#waiters.delete(waiter);
  }

  async flush(): Promise<void> {
    await this.drained();
    const lost = this.#lost;
    if (!lost) return;
    // Cleared later, so that every flush that waited for these events rejects.
    queueMicrotask(() => {
      if (this.#lost === lost) this.#lost = undefined;
    });
    const text = `${lost.count} event(s) did not reach the broker. The first: ${lost.first.message}`;
    throw new MessagingError(lost.first.code, text, { cause: lost.first });
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    const { extension } = this.#context;
    const queued = this.pending - this.#inFlight.size;
    this.#removeFromBus();
    this.#subscription.registration.close();
    const text = `The bridge to ${extension.adapter.url} closed with ${queued} event(s) unsent. Flush it first.`;
    if (queued > 0) extension.reporter.report(new MessagingError('CLOSED', text), { dropped: queued });
    // A bus that closed first has already made the reports that it held back.
    if (extension.closing) extension.reporter.flush();
  }

  #listen(): void {
    const { registration } = this.#subscription;
    if (registration.state === 'closed') return;
    registration.update({ topics: [...this.#mappings.keys()].map(({ counters }) => counters.pattern) });
  }

  #mappingsFor({ topic }: TopicEvent): OutboundMapping[] {
    if (this.#context.origin.statusTopics.has(topic)) return [];
    const found = this.#matcher.match(topic);
    return found.length < 2 ? found : found.sort((a, b) => (this.#mappings.get(a) ?? 0) - (this.#mappings.get(b) ?? 0));
  }

  #forward(event: TopicEvent): Promise<void> {
    const number = this.#taken++;
    const channels: string[] = [];
    const mappings = this.#mappingsFor(event);
    if (mappings.length === 0) this.#unrouted(event);
    this.#inFlight.add(number);
    const finished = (): void => this.#finished(number);
    // One route is the usual case, and needs no `Promise.all`.
    if (mappings.length === 1) return this.#send(mappings[0] as OutboundMapping, event, channels, finished);
    return Promise.all(mappings.map((mapping) => this.#send(mapping, event, channels))).then(finished);
  }

  /** An event that came over a bridge never goes out again, so that nothing can loop. */
  #skipRemote(event: TopicEvent): void {
    const { extension, origin } = this.#context;
    const mappings = this.#mappingsFor(event);
    for (const { counters } of mappings) counters.skipped++;
    // Nobody expects a bus to get its own messages back.
    if (this.#hintedAtRelay || mappings.length === 0 || origin.latestSource === extension) return;
    this.#hintedAtRelay = true;
    const text = `The bridge to ${extension.adapter.url} skips ${quote(event.topic)}, which came in over another bridge: only events posted here go out.`;
    // Not from inside the post, since a logger may post too.
    queueMicrotask(() => extension.reporter.warn(`${text} To carry messages between brokers, use relay().`));
  }

  /** Its route was removed while it waited in the queue. */
  #unrouted({ topic }: TopicEvent): void {
    const { extension, origin } = this.#context;
    if (origin.statusTopics.has(topic)) return;
    const text = `The event ${quote(topic)} was not forwarded: its route closed first. Flush the bridge before that.`;
    const error = new MessagingError('CLOSED', text);
    this.#countLost(error);
    extension.reporter.report(error, { key: 'bridge route closed', dropped: 1 });
  }

  #finished(number: number): void {
    this.#inFlight.delete(number);
    if (this.#waiters.size === 0) return;
    const [oldest = this.#taken] = this.#inFlight;
    for (const { upTo, finished } of this.#waiters) if (oldest >= upTo) finished.resolve();
  }

  /**
   * @param channels Those that this event has been sent to already.
   * @param done Called at the end, whatever the outcome, and never synchronously.
   */
  #send(mapping: OutboundMapping, event: TopicEvent, channels: string[], done?: () => void): Promise<void> {
    let channel: string | undefined;
    let published: Promise<void> | undefined;
    try {
      channel = mapping.channelFor(event);
      if (channel !== undefined && !channels.includes(channel)) published = mapping.publish(event, channel);
      if (channel === undefined || !published) mapping.counters.skipped++;
      else channels.push(channel);
    } catch (cause) {
      this.#failed(mapping, event, channel, cause);
    }
    if (!published) return Promise.resolve().then(done);
    return published.then(
      () => {
        mapping.counters.carried++;
        this.#postStatus(mapping, event, channel);
        done?.();
      },
      (cause) => {
        const error = this.#failed(mapping, event, channel, cause, isFaultOfBroker(cause));
        if (isFaultOfBroker(error)) this.#countLost(error);
        done?.();
      },
    );
  }

  #failed(
    mapping: OutboundMapping,
    event: TopicEvent,
    channel: string | undefined,
    cause: unknown,
    repeats = false,
  ): MessagingError {
    const error = wrapError(`The event ${quote(event.topic)} was not forwarded`, cause);
    mapping.counters.failed++;
    const key = repeats ? `bridge ${error.code} ${mapping.counters.pattern}` : undefined;
    this.#context.extension.reporter.report(error, { key });
    this.#postStatus(mapping, event, channel, error);
    return error;
  }

  #dropped(event: TopicEvent, error: MessagingError): void {
    this.#taken++;
    if (this.#context.origin.statusTopics.has(event.topic)) return;
    this.#countLost(error);
    for (const mapping of this.#mappingsFor(event)) {
      mapping.counters.failed++;
      // Not from inside the post that overflowed the queue.
      queueMicrotask(() => this.#postStatus(mapping, event, undefined, error));
    }
  }

  #countLost(error: MessagingError): void {
    this.#lost ??= { count: 0, first: error };
    this.#lost.count++;
  }

  #postStatus(
    { status }: OutboundMapping,
    { topic, properties }: TopicEvent,
    channel?: string,
    error?: MessagingError,
  ): void {
    if (status === undefined) return;
    const outcome: OutboundStatus = {
      topic,
      properties,
      ...(channel !== undefined && { channel }),
      confirmed: !error,
      ...(error && { code: error.code, reason: error.message }),
    };
    try {
      this.#events.postEvent(status, outcome);
    } catch (cause) {
      // An EventAdmin that closes with events unsent reports that itself.
      if (hasCode(cause, 'CLOSED')) return;
      const what = `A status event was not posted on ${quote(status)}`;
      const failure = wrapError(what, cause, codeOf(cause), "Check the EventAdmin's interceptors");
      this.#context.extension.reporter.report(failure, { key: `bridge status ${status}` });
    }
  }
}
