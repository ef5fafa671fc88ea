import type { ChannelLike } from '../channels/typed-channel.js';
import { hasCode, MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { BusExtension, CloseOptions, Message, PreparedSubscription, SubscribeOptions } from '../extension.js';
import { CONSUMER_GONE, exactDataOf, INTERRUPTED, packetOf, trailOf, VIA_HEADER } from '../extension.js';
import { predicateOf } from '../filters/predicate.js';
import { randomId } from '../ids/random-id.js';
import { type Rules, rule } from '../options/check-options.js';
import { EchoFilter, ExpectedEchoes } from '../routing/echo-filter.js';
import { type Rename, renamer } from '../routing/rename.js';
import type { ActiveRoute, ConsumingOptions, RouteCounters } from '../routing/route-table.js';
import { consumingRules, newCounters, routeRules } from '../routing/route-table.js';
import { contentFor, warnOfLosses, withData } from './copies.js';
import { MAX_HOPS } from './hop-list.js';
import { RequestRelay } from './request-relay.js';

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
export const relayRules: Rules<RelayRouteOptions> = { ...consuming, ...routeRules, retain: rule.boolean };

/** One side of a relay. */
export interface RelayEnd {
  readonly extension: BusExtension;
  hopId(channel: string): string;
}

/** The hop lists of messages that relays in this process have sent through a broker without headers. */
const echoFilter = new EchoFilter<readonly string[]>();

export class ActiveRelayRoute implements ActiveRoute {
  readonly counters: RouteCounters;
  readonly #id = randomId().slice(0, 12);
  readonly #source: RelayEnd;
  readonly #target: RelayEnd;
  readonly #inFlight: Set<Promise<unknown>>;
  readonly #subscription: PreparedSubscription;
  readonly #requests: RequestRelay | undefined;
  readonly #echoes: ExpectedEchoes<readonly string[]>;
  readonly #accepts: ((message: Message) => boolean) | undefined;
  readonly #rename: (channel: string, message: Message) => string;
  readonly #options: RelayRouteOptions;
  #warnedOfLoop = false;

  constructor(
    source: RelayEnd,
    target: RelayEnd,
    inFlight: Set<Promise<unknown>>,
    channels: ChannelLike,
    options: RelayRouteOptions,
  ) {
    const { filter, to, transform: _transform, retain, prefetch = 100, ...subscribe } = options;
    const pattern = source.extension.channels.pattern(channels);
    if (typeof to === 'string') target.extension.channels.pattern(to);
    if (retain) target.extension.require('retain', 'the option "retain"');
    this.counters = newCounters('relay', pattern);
    this.#source = source;
    this.#target = target;
    this.#inFlight = inFlight;
    this.#options = options;
    this.#echoes = new ExpectedEchoes(source.extension, pattern);
    this.#accepts = predicateOf(filter, (test, message) => test(exactDataOf(message), message.channel));
    this.#rename = renamer(pattern, to);
    const bothHaveRequests = source.extension.capabilities.requests && target.extension.capabilities.requests;
    this.#requests = bothHaveRequests ? new RequestRelay(source.extension, target.extension, pattern) : undefined;
    // Pipelined: the target keeps the order in which it is given messages, so none need wait for the one before.
    const settings = { ...subscribe, prefetch, concurrency: prefetch };
    this.#subscription = source.extension.prepareSubscription(channels, (one) => this.#handle(one), settings, true);
  }

  async open(): Promise<void> {
    echoFilter.subscriptions.add(this.#echoes);
    await this.#requests?.open();
    await this.#subscription.open();
  }

  async close(options?: CloseOptions): Promise<void> {
    await this.#subscription.close(options);
    await this.#requests?.close();
    echoFilter.subscriptions.delete(this.#echoes);
  }

  async #handle(message: Message): Promise<void> {
    let sending: Promise<unknown> | undefined;
    try {
      sending = this.#forward(message);
      if (sending) this.#inFlight.add(sending);
      this.counters[sending && (await sending) !== false ? 'carried' : 'skipped']++;
    } catch (error) {
      // The message is not at fault if the target has closed, and stays with the source.
      if (hasCode(error, 'CLOSED', 'CONNECTION') && this.#target.extension.closing) throw CONSUMER_GONE;
      if (message.signal.aborted) throw INTERRUPTED;
      this.counters.failed++;
      throw error;
    } finally {
      if (sending) this.#inFlight.delete(sending);
    }
  }

  /** Returns `undefined` for a message that is left out, and resolves to false for a request that nobody took. */
  #forward(message: Message): Promise<unknown> | undefined {
    const received = packetOf(message);
    const { extension } = this.#target;
    const { transform, retain, delivery } = this.#options;
    const hops =
      this.#echoes.recognise(received.channel, received.body) ?? received.headers[VIA_HEADER]?.split(',') ?? [];
    if (hops.includes(this.#id)) return this.#skipLoop(message.channel, 'it has been through this relay before');
    if (this.#accepts && !this.#accepts(message)) return undefined;
    const channel = extension.channels.channel(this.#rename(message.channel, message));
    const via = [...hops, this.#source.hopId(message.channel), this.#id];
    if (via.includes(this.#target.hopId(channel))) {
      return this.#skipLoop(message.channel, `it has already been on ${quote(channel)} at ${extension.adapter.url}`);
    }
    if (via.length > 2 * MAX_HOPS) {
      throw new MessagingError('REJECTED', `It has been relayed ${MAX_HOPS} times, so the relays must form a ring.`);
    }

    const source = this.#source.extension;
    let content = contentFor(received, source, extension);
    if (transform) {
      const data = transform(message);
      if (data === undefined) return undefined;
      content = withData(content, data, channel, extension);
    }
    extension.checkSize(channel, content.body);
    // A dead letter keeps its request's reply address, at which nobody waits any more.
    const isRequest = received.replyTo !== undefined && trailOf(received).length === 0;
    const requests = isRequest ? this.#requests : undefined;
    warnOfLosses(content, source, extension, this.counters.pattern, requests ? undefined : received.replyTo);
    const headers = { ...content.headers, [VIA_HEADER]: via.join() };
    const confirm = delivery !== 'at-most-once';
    const packet = { ...content, headers, kind: 'event', channel, confirm, retain } as const;
    const { signal } = message;
    // Unbounded, to outlast any outage of the target: giving up on one message would let later ones overtake its retry.
    const sending =
      requests?.forward(received, packet, signal) ?? extension.sendPacket(packet, { signal, unbounded: true });
    echoFilter.record(extension, packet, via, sending);
    return sending;
  }

  #skipLoop(channel: string, why: string): undefined {
    if (this.#warnedOfLoop) return;
    this.#warnedOfLoop = true;
    const text = `A relay skipped a message on ${quote(channel)} to prevent a loop: ${why}. status() counts any more.`;
    const hint =
      'Relays in both directions do this. Otherwise set "to" or, for two brokers, "sourceName" and "targetName".';
    this.#source.extension.reporter.warn(`${text} ${hint}`);
  }
}
