import { matches } from '../channels/matcher.js';
import { type ChannelLike, isTyped } from '../channels/typed-channel.js';
import type { Reader } from '../codecs/big-integers.js';
import { hasCode } from '../errors/messaging-error.js';
import type { BridgePort } from '../events/bridge-port.js';
import type { EventProperties } from '../events/event.js';
import { isPlain } from '../events/snapshot.js';
import type { CloseOptions, Message, PreparedSubscription } from '../extension.js';
import { CONSUMER_GONE, ORIGIN_HEADER } from '../extension.js';
import { predicateOf } from '../filters/predicate.js';
import type { Rules } from '../options/check-options.js';
import { ExpectedEchoes } from '../routing/echo-filter.js';
import { type Rename, renamer } from '../routing/rename.js';
import type { ActiveRoute, ConsumingOptions, RouteCounters } from '../routing/route-table.js';
import { consumingRules, newCounters, routeRules } from '../routing/route-table.js';
import { type CloudEventAttributes, readCloudEvent } from './cloud-events.js';
import type { BridgeContext } from './outbound-route.js';

/** A message on its way to becoming a local event. */
export interface InboundEvent {
  /** The payload if it is an object, else `{ data }`. Of a CloudEvent, the payload is its data. */
  readonly properties: EventProperties;
  readonly message: Message;
  /** Its attributes, if it is a CloudEvent. */
  readonly cloudEvent: CloudEventAttributes | undefined;
}

/** Carries messages from the broker to local handlers. */
export interface InboundRoute extends ConsumingOptions {
  channels: ChannelLike | readonly ChannelLike[];
  /** An OSGi filter on the properties, or a predicate. */
  filter?: string | ((event: InboundEvent) => boolean);
  to?: Rename<InboundEvent>;
  /** Returns the event's properties, or `undefined` to leave the message out. */
  transform?(event: InboundEvent): unknown;
  /** Default: `false`, because a retry reaches every local handler again, not only the one that failed. */
  retry?: ConsumingOptions['retry'];
}

type InboundOptions = Omit<InboundRoute, 'channels'>;

export const inboundRules: Rules<InboundOptions> = { ...consumingRules, ...routeRules };

/** What the inbound routes of one bridge share. */
export interface InboundContext extends BridgeContext {
  readonly port: BridgePort;
  /** The open routes that take every message as it is, oldest first. */
  readonly plainRoutes: Set<ActiveInboundRoute>;
  /** Whether the EventAdmin has begun to close. */
  closing: boolean;
}

const asProperties = (data: unknown): EventProperties => (isPlain(data) ? data : { data });

export class ActiveInboundRoute implements ActiveRoute {
  readonly counters: RouteCounters;
  readonly #context: InboundContext;
  readonly #target: ChannelLike;
  readonly #options: ConsumingOptions;
  readonly #reader: Reader;
  readonly #accepts: ((event: InboundEvent) => boolean) | undefined;
  readonly #rename: (channel: string, event: InboundEvent) => string;
  readonly #transform: InboundRoute['transform'];
  readonly #echoes: ExpectedEchoes<true>;
  #subscription: PreparedSubscription | undefined;
  /** Whether it takes every message as it is, and so leaves out those that an older plain route delivers too. */
  #plain: boolean;

  constructor(context: InboundContext, target: ChannelLike, { filter, to, transform, ...subscribe }: InboundOptions) {
    const pattern = context.extension.channels.pattern(target);
    this.counters = newCounters('inbound', pattern);
    this.#context = context;
    this.#target = target;
    this.#options = { ...subscribe, retry: subscribe.retry ?? false };
    // A schema's output has the types that the channel promises, so no number in it may become a bigint.
    this.#reader = isTyped(target) && target.data ? 'handler' : 'event';
    this.#accepts = predicateOf(filter, (test, { message }) =>
      test(this.#read(message, 'filter').properties, message.channel),
    );
    this.#rename = renamer(pattern, to);
    this.#transform = transform;
    this.#echoes = new ExpectedEchoes(context.extension, pattern);
    this.#plain = typeof target === 'string' && !filter && !transform && !subscribe.group && !subscribe.from;
  }

  async open(): Promise<void> {
    const { extension, origin, plainRoutes } = this.#context;
    origin.echoFilter.subscriptions.add(this.#echoes);
    if (!extension.connected) await extension.ready();
    this.#subscription = extension.prepareSubscription(this.#target, (message) => this.#handle(message), this.#options);
    await this.#subscription.open();
    if (this.#plain) plainRoutes.add(this);
  }

  async close(options?: CloseOptions): Promise<void> {
    this.#context.plainRoutes.delete(this);
    // It must deliver all of its waiting messages: a newer route has skipped them because this one has them.
    this.#plain = false;
    await this.#subscription?.close(options);
    this.#context.origin.echoFilter.subscriptions.delete(this.#echoes);
  }

  async #handle(message: Message): Promise<void> {
    let failures: Error[] | undefined;
    try {
      failures = await this.#deliver(message);
    } catch (error) {
      if (this.#context.closing && hasCode(error, 'CLOSED')) throw CONSUMER_GONE;
      this.counters.failed++;
      throw error;
    }
    if (!failures) return void this.counters.skipped++;
    // A handler that was closed with the event in its queue did not want it, unless all were closed together.
    const failure = failures.find((error) => !hasCode(error, 'CLOSED'));
    if (!failure && failures.length > 0 && this.#context.closing) throw CONSUMER_GONE;
    if (!failure) return void this.counters.carried++;
    this.counters.failed++;
    // The EventAdmin has reported it. It is thrown only if the bus can retry, dead-letter or dedupe the message.
    const { retry, deadLetter, group, dedupe } = this.#options;
    if (retry || dedupe || (deadLetter ?? group)) throw failure;
  }

  /** Resolves to the handlers' failures; returns `undefined` for a message that is left out. */
  #deliver(message: Message): Promise<Error[]> | undefined {
    const { extension, origin, port } = this.#context;
    const { channel, headers } = message;
    if (this.#echoes.recognise(channel, message.body) || origin.sent(message)) return undefined;
    const event = this.#read(message, this.#reader);
    if (this.#accepts && !this.#accepts(event)) return undefined;
    const topic = this.#rename(channel, event);
    if (this.#isRepeat(topic, event)) return undefined;
    const properties = this.#transform ? this.#transform(event) : event.properties;
    if (properties === undefined) return undefined;
    const node = headers[ORIGIN_HEADER] || event.cloudEvent?.source || extension.adapter.url;
    return port.deliver(topic, asProperties(properties), node);
  }

  #read(message: Message, reader: Reader): InboundEvent {
    const { data, attributes: cloudEvent } = readCloudEvent(message, this.#context.extension.codecs, reader);
    return { properties: asProperties(cloudEvent && data === undefined ? {} : data), message, cloudEvent };
  }

  /** Whether an older route gets its own copy of the message and makes the very same event of it. */
  #isRepeat(topic: string, event: InboundEvent): boolean {
    const { plainRoutes } = this.#context;
    const { channel } = event.message;
    if (!this.#plain) return false;
    for (const older of plainRoutes) {
      if (older === this) break;
      if (matches(older.counters.pattern, channel) && older.#rename(channel, event) === topic) return true;
    }
    return false;
  }
}
