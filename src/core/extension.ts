/**
 * The one way into the bus for the layers built on it: the gateway, the bridge, the relay, the features and the
 * integrations. They import nothing from `bus/`, and the package does not export this file.
 */
import type { Adapter, Capabilities, ConsumerSpec, Packet } from './adapter/contract.js';
import type { Bus, Handler, SubscriptionStatus } from './bus/bus.js';
import type { DeliverySink, PartialSpec } from './bus/connection/reconnecting-consumer.js';
import type { Drainable, SendOptions } from './bus/context.js';
import type { Message } from './bus/message.js';
import type { CloseOptions, PublishOptions, SubscribeOptions } from './bus/options.js';
import type { PacketInput } from './bus/publish/packet.js';
import type { ReplyInbox } from './bus/request/inbox.js';
import type { Control } from './bus/request/protocol.js';
import type { ProxiedRequest, ProxyOptions } from './bus/request/request-proxy.js';
import type { FailedMessages } from './bus/subscribe/failed-messages.js';
import type { DeliveryAttempt, SourceDelivery } from './bus/subscribe/in-flight-message.js';
import type { ChannelLike } from './channels/typed-channel.js';
import type { Codecs } from './codecs/codecs.js';
import { MessagingError } from './errors/messaging-error.js';
import type { Reporter } from './errors/reporter.js';

export type { Bus, Subscription } from './bus/bus.js';
export { closable } from './bus/closable.js';
export { RELEASE_TIMEOUT } from './bus/connection/reconnecting-connection.js';
export { consumerSpec } from './bus/connection/reconnecting-consumer.js';
export * from './bus/option-rules.js';
export type * from './bus/options.js';
export type * from './bus/outbox/store.js';
export { validateMetadata } from './bus/publish/metadata.js';
export { contentOf } from './bus/publish/packet.js';
export { isControlUnavailable } from './bus/request/control.js';
export * from './bus/request/protocol.js';
export * from './bus/reserved-headers.js';
export { CLOSE_TIMEOUT } from './bus/subscribe/consumer-runner.js';
export { exactDataOf, packetOf } from './bus/subscribe/received-message.js';
export { CONSUMER_GONE, INTERRUPTED } from './bus/subscribe/subscriber.js';
export type {
  DeliveryAttempt,
  Drainable,
  FailedMessages,
  Message,
  PacketInput,
  ProxiedRequest,
  ReplyInbox,
  SourceDelivery,
};

/**
 * What a layer may do with a bus beyond its public API. It reaches the bus itself, past any wrapper that the user has
 * put around it. Packets pass through no schema, middleware or outbox.
 */
export interface BusExtension {
  readonly adapter: Pick<Adapter, 'name' | 'url' | 'scope' | 'protocol'>;
  readonly clientId: string;
  /** Those of the latest connection. Until `ready` resolves, every capability is assumed. */
  readonly capabilities: Capabilities;
  /** Whether there is a connection to the broker right now. */
  readonly connected: boolean;
  /** Whether the bus is closing or closed. */
  readonly closing: boolean;
  readonly maxPending: number;
  readonly maxMessageBytes: number;
  /** Each returns the name in the one spelling that this broker goes by, or throws `INVALID_CHANNEL`. */
  readonly channels: { channel(name: ChannelLike): string; pattern(name: ChannelLike): string };
  readonly codecs: Codecs;
  /** Reaches the bus's `'error'` listeners and its logger. */
  readonly reporter: Reporter;

  /** Waits for the first connection. Only a bus with an outbox starts without one. */
  ready(signal?: AbortSignal): Promise<void>;
  /** Throws `UNSUPPORTED`, naming the feature, unless the broker has the capability. */
  require(capability: keyof Capabilities, feature: string, hint?: string): void;
  /** Throws `TOO_LARGE` for a body beyond `maxMessageBytes`. */
  checkSize(channel: string, body: Uint8Array): void;
  /** Makes `bus.close()` wait for `work`, which may publish meanwhile. Returns the remover. */
  onDrain(work: Drainable): () => void;

  /** As `bus.publish`. `onSend` sees the packet as the middleware and the codecs left it, in the tick in which it is sent. */
  publish(channel: string, data: unknown, options: PublishOptions, onSend: SendListener): Promise<void>;
  /**
   * As `bus.subscribe`, in two steps: this checks the options and starts nothing.
   *
   * @param pipelined Handlers only start in order, so those for one key may overlap.
   */
  prepareSubscription(
    pattern: ChannelLike,
    handler: Handler,
    options: SubscribeOptions,
    pipelined?: boolean,
  ): PreparedSubscription;

  /** Resolves when the broker has the packet. It is sent again after a lost connection. */
  sendPacket(packet: PacketInput, options?: SendOptions): Promise<void>;
  /** As `bus.declare`, for names that have been checked. */
  declare(pattern: string, group: string, signal: AbortSignal): Promise<void>;
  /** A consumer whose deliveries go straight to `sink`. The caller opens and closes it. */
  consumePackets(spec: PartialSpec, sink: DeliverySink): PacketConsumer;
  /** A consumer of the cancellations and credits for requests on `pattern`. The caller opens and closes it. */
  consumeControl(pattern: string, listener: (control: Control) => void): PacketConsumer;
  /**
   * A subscription that starts `handler` for each delivery in order, up to `concurrency` at a time. `status()` lists it
   * and `bus.close()` drains it. The handler acknowledges by itself, and neither throws nor rejects.
   */
  subscribePackets(
    spec: PartialSpec,
    handler: (attempt: DeliveryAttempt) => Promise<void> | undefined,
    options: { concurrency: number; signal?: AbortSignal | undefined },
  ): Promise<InternalSubscription>;
  /** The subscriptions in `group` that `bus.subscribe` or `bus.stream` made and that still take messages. */
  membersOf(group: string): InternalSubscription[];
  /** Gives up on messages as a subscription in this group does by default. */
  failedMessages(pattern: string, group: string | undefined): FailedMessages;

  /** The inbox on `channel`, or the bus's own. Listen on it at once: one without listeners may be closed. */
  inbox(channel?: string): ReplyInbox;
  /** Prepares a request on another requester's behalf, and listens for its replies. */
  proxyRequest(request: Omit<PacketInput, 'kind'>, options: ProxyOptions): ProxiedRequest;
}

export type SendListener = (packet: Packet, sent: Promise<void>) => void;

export interface PreparedSubscription {
  open(): Promise<void>;
  /** First handles the waiting messages that the broker would not deliver again. It may be called while it opens. */
  close(options?: CloseOptions): Promise<void>;
}

/** A consumer that is restored after each loss. */
export interface PacketConsumer {
  /** Whether the broker has it right now. */
  readonly active: boolean;
  /** Resolves when it first runs. If this rejects, it is closed. */
  open(signal?: AbortSignal): Promise<void>;
  /** Resolves when no more deliveries will come. Those that came can still be settled. It never rejects. */
  stop(drain: boolean): Promise<void>;
  /** Stops, unless `stop` was called, and leaves the broker. It never rejects. */
  close(): Promise<void>;
}

/** A running subscription, with the controls that its public handle lacks. */
export interface InternalSubscription {
  readonly spec: ConsumerSpec;
  /** Aborts when no further handler or retry will start. */
  readonly stopping: AbortSignal;
  status(): SubscriptionStatus;
  /**
   * Also takes the messages on `pattern`, under this subscription's group, concurrency, retry and dead letters, until
   * it closes. `convert` returns what the handler is to get, or settles the delivery itself and returns `undefined`.
   */
  addSource(pattern: string, convert: (delivery: SourceDelivery) => SourceDelivery | undefined): Promise<void>;
  /** Waits for running handlers, and leaves the broker. */
  close(): Promise<void>;
}

/** Each bus adds itself here. */
export const extensions = new WeakMap<object, BusExtension>();

/** While `findExtension` calls a wrapper's `status()`, the buses whose own `status()` that call has reached. */
let reached: Bus[] | undefined;

export function noteStatusCall(bus: Bus): void {
  reached?.push(bus);
}

/**
 * The extension of a bus, wrapped or not, or `undefined` for anything else. A decorator that is written by hand forwards
 * only the public methods, so no hidden property would reach us. Instead this calls `status()`, and sees which bus answers.
 */
export function findExtension(value: unknown): BusExtension | undefined {
  const wrapper = value as Bus;
  if (extensions.has(wrapper) || typeof wrapper?.status !== 'function') return extensions.get(wrapper);
  reached = [];
  try {
    wrapper.status();
    return reached[0] && extensions.get(reached[0]);
  } finally {
    reached = undefined;
  }
}

/** As {@link findExtension}, but throws `INVALID_OPTION` for what is not a bus. */
export function extensionOf(bus: Bus): BusExtension {
  const extension = findExtension(bus);
  if (extension) return extension;
  throw new MessagingError('INVALID_OPTION', 'Expected a bus, as connect() resolves with, or a wrapper around one.');
}
