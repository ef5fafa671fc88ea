import { checkChannel, checkPattern } from '../channels/names.js';
import { type ChannelLike, patternOf } from '../channels/typed-channel.js';
import { quote } from '../errors/text.js';
import type { TopicEvent } from '../events/event.js';
import { type BusExtension, ORIGIN_HEADER, type PublishOptions, publishRules } from '../extension.js';
import { predicateOf } from '../filters/predicate.js';
import { type Rules, rule } from '../options/check-options.js';
import { type Rename, renamer } from '../routing/rename.js';
import { newCounters, type RouteCounters, routeRules } from '../routing/route-table.js';
import type { BridgeOrigin } from './bridge-origin.js';
import { type CloudEventsOptions, type CloudEventWriter, cloudEventWriter } from './cloud-events.js';

/** Carries local events to the broker. */
export interface OutboundRoute extends Pick<PublishOptions, 'headers' | 'delivery' | 'retain' | 'ttl' | 'timeout'> {
  topics: ChannelLike | readonly ChannelLike[];
  /** An OSGi filter on the properties, or a predicate. */
  filter?: string | ((event: TopicEvent) => boolean);
  to?: Rename<TopicEvent>;
  /** Returns the data to publish in place of the properties, or `undefined` to leave the event out. */
  transform?(event: TopicEvent): unknown;
  /** The message's key, under which order holds. */
  key?(event: TopicEvent): string | undefined;
  /** A local topic on which to post an {@link OutboundStatus} for each event that the route takes. */
  status?: string;
  /** Writes each event as a CloudEvent. */
  cloudEvents?: CloudEventsOptions['mode'] | CloudEventsOptions;
}

/** The properties of a status event. */
export type OutboundStatus = {
  readonly topic: string;
  readonly properties: TopicEvent['properties'];
  /** Absent if the event failed before it had one. */
  readonly channel?: string;
  /** Whether the broker has it. If not, `code` and `reason` say why. */
  readonly confirmed: boolean;
  readonly code?: string;
  readonly reason?: string;
};

export type OutboundOptions = Omit<OutboundRoute, 'topics'>;

const { headers, delivery, retain, ttl, timeout } = publishRules;
export const outboundRules: Rules<OutboundOptions> = {
  ...{ headers, delivery, retain, ttl, timeout },
  ...routeRules,
  key: rule.function,
  status: rule.text,
  cloudEvents: rule.either(rule.oneOf('binary', 'structured'), rule.object),
};

/** What the routes of one bridge share. */
export interface BridgeContext {
  readonly extension: BusExtension;
  readonly origin: BridgeOrigin;
  readonly node: string;
}

/** Turns the events of one pattern into messages. */
export class OutboundMapping {
  readonly counters: RouteCounters;
  readonly status: string | undefined;
  readonly #context: BridgeContext;
  readonly #options: OutboundOptions;
  readonly #headers: Readonly<Record<string, string>>;
  readonly #accepts: ((event: TopicEvent) => boolean) | undefined;
  readonly #rename: (topic: string, event: TopicEvent) => string;
  readonly #wrap: CloudEventWriter | undefined;

  constructor(context: BridgeContext, topics: ChannelLike, options: OutboundOptions) {
    const pattern = patternOf(topics);
    checkPattern(pattern);
    const { filter, to, status } = options;
    const cloudEvents = typeof options.cloudEvents === 'string' ? { mode: options.cloudEvents } : options.cloudEvents;
    const { extension } = context;
    if (status !== undefined) checkChannel(status);
    if (typeof to === 'string') extension.channels.pattern(to);
    if (options.retain) extension.require('retain', 'the option "retain"');
    if (options.ttl !== undefined) extension.require('ttl', 'the option "ttl"');
    if (options.headers || options.key || cloudEvents?.mode === 'binary') {
      extension.require('headers', 'the "headers", "key" or binary CloudEvents of a route');
    }
    this.counters = newCounters('outbound', pattern);
    this.status = status;
    this.#context = context;
    this.#options = options;
    this.#headers = { ...options.headers, [ORIGIN_HEADER]: context.node };
    this.#accepts = predicateOf(filter, (test, { properties, topic }) => test(properties, topic));
    this.#rename = renamer(pattern, to);
    this.#wrap = cloudEvents && cloudEventWriter(cloudEvents, context.node, extension.adapter.url);
  }

  /** The event's channel, or `undefined` if the filter rejects it. */
  channelFor(event: TopicEvent): string | undefined {
    if (this.#accepts && !this.#accepts(event)) return undefined;
    return this.#context.extension.channels.channel(this.#rename(event.topic, event));
  }

  /** Returns `undefined` if the transform leaves the event out. */
  publish(event: TopicEvent, channel: string): Promise<void> | undefined {
    const { extension, origin } = this.#context;
    const { transform, key, delivery, retain, ttl, timeout } = this.#options;
    const plain = transform ? transform(event) : event.properties;
    if (plain === undefined) return undefined;
    const id = origin.nextId();
    const wrapped = this.#wrap?.(event.topic, id, plain);
    const data = wrapped ? wrapped.data : plain;
    const options: PublishOptions = {};
    // Only what is set, since `publish` checks each option that it is given.
    if (delivery || retain || ttl || timeout) Object.assign(options, { delivery, retain, ttl, timeout });
    if (extension.capabilities.headers) {
      options.id = id;
      if (key) options.key = key(event);
      if (wrapped) options.contentType = wrapped.contentType;
      options.headers = wrapped?.headers ? { ...this.#headers, ...wrapped.headers } : this.#headers;
    } else if (key || this.#options.headers || wrapped?.headers) {
      // With an outbox, the route may have been accepted before the broker's capabilities were known.
      const text = `The event ${quote(event.topic)} is sent without its route's "headers", "key" or binary CloudEvents`;
      const hint = 'Put them in the payload, or use a broker with headers.';
      const details = { key: `bridge metadata ${this.counters.pattern}`, altered: 1 };
      extension.reporter.warn(`${text}: ${extension.adapter.url} cannot carry them. ${hint}`, details);
    }
    return extension.publish(channel, data, options, (packet, sent) =>
      origin.echoFilter.record(extension, packet, true, sent),
    );
  }
}
