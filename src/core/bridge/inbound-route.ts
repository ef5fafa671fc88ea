import type { Message } from '../bus/message.js';
import { MessageBus } from '../bus/message-bus.js';
import type { CloseOptions } from '../bus/options.js';
import type { ConsumerRunner } from '../bus/subscribe/consumer-runner.js';
import { CONSUMER_GONE, Subscriber } from '../bus/subscribe/subscriber.js';
import { matches } from '../channels/matcher.js';
import type { ChannelLike } from '../channels/typed-channel.js';
import { hasCode } from '../errors/messaging-error.js';
import type { BridgePort } from '../events/bridge-port.js';
import type { EventProperties } from '../events/event.js';
import { isPlain } from '../events/snapshot.js';
import { predicateOf } from '../filters/predicate.js';
import { type Rules, rule } from '../options/check-options.js';
import { ExpectedEchoes } from '../routing/echo-filter.js';
import { type Rename, renameRule, renamer } from '../routing/rename.js';
import {
  type ActiveRoute,
  type ConsumingOptions,
  consumingRules,
  newCounters,
  type RouteCounters,
} from '../routing/route-table.js';
import { ORIGIN_HEADER } from './bridge-origin.js';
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

export const inboundRules: Rules<InboundOptions> = {
  ...consumingRules,
  filter: rule.either(rule.text, rule.function),
  to: renameRule,
  transform: rule.function,
};

/** What the inbound routes of one bridge share. */
export interface InboundContext extends BridgeContext {
  readonly port: BridgePort;
  /** The open routes that take every message as it is. */
  readonly plainLegs: Set<ActiveInboundRoute>;
  /** Whether the EventAdmin has begun to close. */
  closing: boolean;
}

const asProperties = (data: unknown): EventProperties => (isPlain(data) ? data : { data });

export class ActiveInboundRoute implements ActiveRoute {
  readonly tally: RouteCounters;
  readonly #inlet: InboundContext;
  readonly #target: ChannelLike;
  readonly #subscribe: ConsumingOptions;
  readonly #accepts: ((event: InboundEvent) => boolean) | undefined;
  readonly #rename: (channel: string, event: InboundEvent) => string;
  readonly #transform: InboundRoute['transform'];
  readonly #reader: ExpectedEchoes<true>;
  readonly #plain: boolean;
  #runner: ConsumerRunner | undefined;

  constructor(inlet: InboundContext, target: ChannelLike, { filter, to, transform, ...subscribe }: InboundOptions) {
    const pattern = inlet.core.channels.pattern(target);
    this.tally = newCounters('inbound', pattern);
    this.#inlet = inlet;
    this.#target = target;
    this.#subscribe = { ...subscribe, retry: subscribe.retry ?? false };
    this.#accepts = predicateOf(filter, (test, { properties, message }) => test(properties, message.channel));
    this.#rename = renamer(pattern, to);
    this.#transform = transform;
    this.#reader = new ExpectedEchoes(inlet.core, pattern);
    this.#plain = typeof target === 'string' && !filter && !transform && !subscribe.group && !subscribe.from;
  }

  async open(): Promise<void> {
    const { bus, core, site, plainLegs } = this.#inlet;
    site.footprints.readers.add(this.#reader);
    if (!core.connection.hasConnected) await core.ready();
    const { runner } = new Subscriber(core, this.#target, (message) => this.#carry(message), this.#subscribe);
    this.#runner = runner;
    await MessageBus.adopt(bus, runner).open();
    runner.start();
    if (this.#plain) plainLegs.add(this);
  }

  async close(options?: CloseOptions): Promise<void> {
    this.#inlet.plainLegs.delete(this);
    // Its backlog is still wanted: an overlapping route has skipped those messages on its account.
    await this.#runner?.close(true, options?.timeout);
    this.#inlet.site.footprints.readers.delete(this.#reader);
  }

  async #carry(message: Message): Promise<void> {
    let failures: Error[] | undefined;
    try {
      failures = await this.#deliver(message);
    } catch (error) {
      if (this.#inlet.closing && hasCode(error, 'CLOSED')) throw CONSUMER_GONE;
      this.tally.failed++;
      throw error;
    }
    if (!failures) return void this.tally.skipped++;
    // A handler that was closed with the event in its queue did not want it, unless all were closed together.
    const failure = failures.find((error) => !hasCode(error, 'CLOSED'));
    if (!failure && failures.length > 0 && this.#inlet.closing) throw CONSUMER_GONE;
    if (!failure) return void this.tally.carried++;
    this.tally.failed++;
    // The EventAdmin has reported it. The bus need only know if there is more that it can do.
    const { retry, deadLetter, group, dedupe } = this.#subscribe;
    if (retry || dedupe || (deadLetter ?? group)) throw failure;
  }

  /** Resolves to the handlers' failures; returns nothing for a message that is left out. */
  #deliver(message: Message): Promise<Error[]> | undefined {
    const { core, site, port } = this.#inlet;
    const { channel, headers } = message;
    if (this.#reader.recognise(channel, message.body) || site.sent(message)) return undefined;
    const { data, attributes: cloudEvent } = readCloudEvent(message, core.codecs);
    const event: InboundEvent = {
      properties: asProperties(cloudEvent && data === undefined ? {} : data),
      message,
      cloudEvent,
    };
    if (this.#accepts && !this.#accepts(event)) return undefined;
    const topic = this.#rename(channel, event);
    if (this.#isRepeat(topic, event)) return undefined;
    const properties = this.#transform ? this.#transform(event) : event.properties;
    if (properties === undefined) return undefined;
    const origin = headers[ORIGIN_HEADER] || cloudEvent?.source || core.connection.adapter.url;
    return port.deliver(topic, asProperties(properties), origin);
  }

  /** Whether an older route gets its own copy of the message and makes the very same event of it. */
  #isRepeat(topic: string, event: InboundEvent): boolean {
    const { plainLegs } = this.#inlet;
    const { channel } = event.message;
    if (!plainLegs.has(this)) return false;
    for (const older of plainLegs) {
      if (older === this) break;
      if (matches(older.tally.pattern, channel) && older.#rename(channel, event) === topic) return true;
    }
    return false;
  }
}
