import type { OutgoingPacket } from '../adapter/contract.js';
import type { Bus } from '../bus/bus.js';
import type { BusContext } from '../bus/context.js';
import { type Message, ReceivedMessage, VIA_HEADER } from '../bus/message.js';
import { isClosingOrClosed, MessageBus } from '../bus/message-bus.js';
import type { CloseOptions, SubscribeOptions } from '../bus/options.js';
import type { ConsumerRunner } from '../bus/subscribe/consumer-runner.js';
import { CONSUMER_GONE, Subscriber } from '../bus/subscribe/subscriber.js';
import type { ChannelLike } from '../channels/typed-channel.js';
import { BYTES_TYPE } from '../codecs/content-type.js';
import { hasCode, MessagingError } from '../errors/messaging-error.js';
import { predicateOf } from '../filters/predicate.js';
import { randomId } from '../ids/random-id.js';
import { type Rules, rule } from '../options/check-options.js';
import { EchoFilter, ExpectedEchoes } from '../routing/echo-filter.js';
import { type Rename, renameRule, renamer } from '../routing/rename.js';
import {
  type ActiveRoute,
  type ConsumingOptions,
  consumingRules,
  newCounters,
  type RouteCounters,
} from '../routing/route-table.js';
import { MAX_HOPS } from './hop-list.js';
import { forwardableFields, RequestRelay } from './request-relay.js';

/** Carries messages from one bus to another. */
export interface RelayRoute extends Omit<ConsumingOptions, 'concurrency'> {
  channels: ChannelLike | readonly ChannelLike[];
  /** An OSGi filter on the payload's fields, or a predicate. */
  filter?: SubscribeOptions['filter'];
  to?: Rename<Message>;
  /** Returns the data to send in place of the body, or `undefined` to leave the message out. */
  transform?(message: Message): unknown;
  /** Has the target retain each message. */
  retain?: boolean;
}

type RelayRouteOptions = Omit<RelayRoute, 'channels'>;

const { concurrency: _concurrency, ...consuming } = consumingRules;
export const relayRules: Rules<RelayRouteOptions> = {
  ...consuming,
  filter: rule.either(rule.text, rule.function),
  to: renameRule,
  transform: rule.function,
  retain: rule.boolean,
};

/** One side of a relay. */
export interface RelayEnd {
  readonly bus: Bus;
  readonly core: BusContext;
  place(channel: string): string;
}

/** The trails of messages that relays in this process have sent through a broker without headers. */
const footprints = new EchoFilter<readonly string[]>();

export class ActiveRelayRoute implements ActiveRoute {
  readonly tally: RouteCounters;
  readonly #id = randomId().slice(0, 12);
  readonly #source: RelayEnd;
  readonly #target: RelayEnd;
  readonly #inFlight: Set<Promise<unknown>>;
  readonly #runner: ConsumerRunner;
  readonly #requests: RequestRelay | undefined;
  readonly #reader: ExpectedEchoes<readonly string[]>;
  readonly #accepts: ((message: Message) => boolean) | undefined;
  readonly #rename: (channel: string, message: Message) => string;
  readonly #options: RelayRouteOptions;

  constructor(
    source: RelayEnd,
    target: RelayEnd,
    inFlight: Set<Promise<unknown>>,
    channels: ChannelLike,
    options: RelayRouteOptions,
  ) {
    const { filter, to, transform: _transform, retain, prefetch = 100, ...subscribe } = options;
    const pattern = source.core.channels.pattern(channels);
    if (typeof to === 'string') target.core.channels.pattern(to);
    if (retain) target.core.connection.require('retain', 'the option "retain"');
    this.tally = newCounters('relay', pattern);
    this.#source = source;
    this.#target = target;
    this.#inFlight = inFlight;
    this.#options = options;
    this.#reader = new ExpectedEchoes(source.core, pattern);
    this.#accepts = predicateOf(filter, (test, { data, channel }) => test(data, channel));
    this.#rename = renamer(pattern, to);
    const bothAsk = source.core.connection.capabilities.requests && target.core.connection.capabilities.requests;
    this.#requests = bothAsk ? new RequestRelay(source.core, target.core, pattern) : undefined;
    // The target keeps the order in which messages are handed to it, so none need wait for the one before.
    const pace = { ...subscribe, prefetch, concurrency: prefetch };
    this.#runner = new Subscriber(source.core, channels, (message) => this.#carry(message), pace, true).runner;
  }

  async open(): Promise<void> {
    MessageBus.adopt(this.#source.bus, this.#runner);
    footprints.readers.add(this.#reader);
    await this.#requests?.open();
    await this.#runner.open();
    this.#runner.start();
  }

  async close(options?: CloseOptions): Promise<void> {
    await this.#runner.close(true, options?.timeout);
    await this.#requests?.close();
    footprints.readers.delete(this.#reader);
  }

  async #carry(message: Message): Promise<void> {
    let sending: Promise<void> | undefined;
    try {
      sending = this.#forward(message);
      if (sending) this.#inFlight.add(sending);
      await sending;
      this.tally[sending ? 'carried' : 'skipped']++;
    } catch (error) {
      // The message is not at fault if the target has gone, and stays with the source.
      if (hasCode(error, 'CLOSED', 'CONNECTION') && isClosingOrClosed(this.#target.bus.status().state))
        throw CONSUMER_GONE;
      this.tally.failed++;
      throw error;
    } finally {
      if (sending) this.#inFlight.delete(sending);
    }
  }

  /** Returns nothing for a message that is left out. */
  #forward(message: Message): Promise<void> | undefined {
    const received = ReceivedMessage.packetOf(message);
    const { core } = this.#target;
    const { transform, retain, delivery } = this.#options;
    const trail =
      this.#reader.recognise(received.channel, received.body) ?? received.headers[VIA_HEADER]?.split(',') ?? [];
    if (trail.includes(this.#id) || (this.#accepts && !this.#accepts(message))) return undefined;
    const channel = core.channels.channel(this.#rename(message.channel, message));
    const via = [...trail, this.#source.place(message.channel), this.#id];
    if (via.includes(this.#target.place(channel))) return undefined;
    if (via.length > 2 * MAX_HOPS) {
      throw new MessagingError('REJECTED', `It has been relayed ${MAX_HOPS} times, so the relays must form a ring.`);
    }

    let cargo = forwardableFields(received);
    if (transform) {
      const data = transform(message);
      if (data === undefined) return undefined;
      cargo = { ...cargo, ...core.codecs.encode(channel, data), tombstone: data === null };
    }
    core.checkSize(channel, cargo.body);
    const { headers: labelled, confirms } = core.connection.capabilities;
    const labels = labelled ? { ...cargo, headers: { ...cargo.headers, [VIA_HEADER]: via.join() } } : { headers: {} };
    const confirm = confirms && delivery !== 'at-most-once';
    const binary = cargo.contentType === BYTES_TYPE;
    const packet: OutgoingPacket = { ...labels, body: cargo.body, kind: 'event', channel, confirm, retain, binary };
    // It waits out any outage of the target: giving up on one message would let later ones overtake its retry.
    const send = (one: OutgoingPacket): Promise<void> => core.sendQueue.sendUnbounded(one, message.signal);
    const sending =
      received.replyTo !== undefined && this.#requests ? this.#requests.forward(received, packet, send) : send(packet);
    footprints.record(core, packet, via, sending);
    return sending;
  }
}
