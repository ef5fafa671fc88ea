import type { EventContext, Delivery as Transfer } from 'rhea';
import type { ConnectContext, Consumer, ConsumerSpec, Deferred, Receiver } from '../../src/core/adapter/index.js';
import { deferred, hasWildcard, matches } from '../../src/core/adapter/index.js';
import { creditOf, decodeNative, discardSettlements } from './client-internals.js';
import { isReservedByBroker } from './names.js';
import { type DecodedMessage, readMessage } from './read-message.js';
import { type LinkSource, ReceiverLink } from './receiver-link.js';
import { warnJoined, warnLastDelivery, warnRequeued, warnUnaddressed, warnUnreadable } from './reports.js';
import type { Socket } from './socket.js';

/**
 * A transfer that still holds two messages after this many redeliveries was sent that way, and is delivered as bytes.
 * By default, Artemis gives a message up after ten.
 */
const MAX_REDELIVERIES = 5;
/** The default of Artemis's max-delivery-attempts. A client cannot ask for the real setting. */
const BROKER_DELIVERY_LIMIT = 10;
/**
 * Artemis's late answer to one drain uses up the credit of the next, which then looks like an empty queue. So each
 * drain waits this many milliseconds after granting credit, and the queue counts as empty only after several in a row.
 */
const DRAIN_DELAY = 10;
const EMPTY_ROUNDS = 3;

/**
 * One link, whose credit is the prefetch. It offers no `requeue`: Artemis counts that as a failed delivery, and by
 * default gives the message up after ten.
 *
 * When a member dies, two of Artemis's threads can write its messages to another member at once. One transfer then
 * holds both messages, or the wrong one, and the next is empty. Accepting either would lose a message.
 */
export class LinkConsumer implements Consumer {
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #spec: ConsumerSpec;
  readonly #receiver: Receiver;
  readonly #wildcard: boolean;
  /** The broker drops this consumer's backlog when it leaves. */
  readonly #ephemeral: boolean;
  /** The queue outlives the link, and other members' messages can come to it. */
  readonly #durable: boolean;
  readonly #unsettled = new Set<Transfer>();
  #receiverLink!: ReceiverLink;
  #state: 'running' | 'draining' | 'stopped' | 'closed' = 'running';
  #stoppedAt = Number.POSITIVE_INFINITY;
  /** A message has arrived that was sent after `stop`, so the backlog from before it has been fetched. */
  #caughtUp = false;
  #timesEmpty = 0;
  #progress: Deferred<void> | undefined;

  static async open(
    socket: Socket,
    context: ConnectContext,
    from: LinkSource,
    spec: ConsumerSpec,
    receiver: Receiver,
  ): Promise<LinkConsumer> {
    const consumer = new LinkConsumer(socket, context, from, spec, receiver);
    consumer.#receiverLink = await ReceiverLink.open(socket, from, (cause) => {
      consumer.#setState('closed');
      receiver.lost(cause);
    });
    const { link } = consumer.#receiverLink;
    link.on('message', (event: EventContext) => consumer.#receive(event));
    link.on('receiver_drained', () => {
      consumer.#timesEmpty++;
      consumer.#progress?.resolve();
    });
    if (consumer.#state === 'running') link.add_credit(spec.prefetch);
    return consumer;
  }

  private constructor(
    socket: Socket,
    context: ConnectContext,
    { source }: LinkSource,
    spec: ConsumerSpec,
    receiver: Receiver,
  ) {
    this.#socket = socket;
    this.#context = context;
    this.#spec = spec;
    this.#receiver = receiver;
    this.#wildcard = hasWildcard(spec.pattern);
    this.#ephemeral = spec.group === undefined && (source.capabilities as string[]).includes('topic');
    this.#durable = spec.role === 'subscriber' && !this.#ephemeral;
  }

  /** The source's address as the broker reports it. That is the only way to learn a temporary queue's. */
  get address(): string {
    return this.#receiverLink.link.source.address;
  }

  async stop(drain: boolean): Promise<void> {
    if (this.#state !== 'running') return;
    this.#stoppedAt = Date.now();
    this.#setState(drain ? 'draining' : 'stopped');
    const { link } = this.#receiverLink;
    if (drain && this.#ephemeral) await this.#fetchBacklog();
    // Draining uses up the credit, so that the broker delivers to the other members.
    else if (creditOf(link) > 0) link.drain_credit();
    await this.#waitUntil(() => creditOf(link) === 0);
    if (this.#draining) this.#setState('stopped');
  }

  async close(): Promise<void> {
    this.#setState('closed');
    await this.#receiverLink.close();
  }

  get #draining(): boolean {
    return this.#state === 'draining' && !this.#socket.ended.aborted;
  }

  #setState(state: 'draining' | 'stopped' | 'closed'): void {
    this.#state = state;
    this.#progress?.resolve();
  }

  async #fetchBacklog(): Promise<void> {
    const { link } = this.#receiverLink;
    while (!this.#caughtUp && this.#timesEmpty < EMPTY_ROUNDS) {
      await this.#waitUntil(() => this.#unsettled.size < this.#spec.prefetch);
      if (!this.#draining) return;
      link.drain = false;
      link.add_credit(this.#spec.prefetch - this.#unsettled.size - creditOf(link));
      const timer = setTimeout(() => link.drain_credit(), DRAIN_DELAY);
      await this.#waitUntil(() => creditOf(link) === 0);
      clearTimeout(timer);
    }
  }

  async #waitUntil(condition: () => boolean): Promise<void> {
    while (this.#draining && !condition()) {
      this.#progress = deferred();
      await this.#socket.untilEnded(this.#progress.promise).catch(() => {});
    }
  }

  #receive({ message, delivery }: EventContext): void {
    // The broker requeues unsettled messages when the link closes.
    if (this.#state === 'stopped' || this.#state === 'closed') return;
    const transfer = delivery as Transfer;
    const bytes = message as unknown as Buffer;
    if (this.#durable && bytes.length === 0) {
      this.#requeueAll(transfer);
      return;
    }
    const { rhea } = this.#socket;
    const decoded = readMessage(rhea, bytes, this.#spec.pattern, this.#wildcard);
    this.#unsettled.add(transfer);
    this.#timesEmpty = 0;
    if (decoded.sentAt > this.#stoppedAt) this.#caughtUp = true;
    this.#progress?.resolve();
    const garbled = this.#durable && decoded.defect === 'joined' && decoded.redeliveries < MAX_REDELIVERIES;
    if (garbled) warnJoined(this.#context, this.#spec.pattern);
    if (garbled || this.#isUnwanted(decoded)) {
      this.#settle(transfer, garbled ? 'failed' : 'accepted');
      return;
    }
    this.#warnAbout(decoded);
    this.#receiver.deliver({
      packet: decoded.packet,
      redeliveries: decoded.redeliveries,
      get native() {
        return decodeNative(rhea, bytes);
      },
      ack: () => this.#settle(transfer, 'accepted'),
      // Rejecting a message that the broker keeps returning to this address would never end.
      reject: decoded.circling ? undefined : () => this.#settle(transfer, 'rejected'),
    });
  }

  #warnAbout({ packet, defect, redeliveries }: DecodedMessage): void {
    const { pattern } = this.#spec;
    if (defect === 'unaddressed') warnUnaddressed(this.#context, pattern, packet.channel);
    else if (defect) warnUnreadable(this.#context, pattern);
    if (redeliveries + 1 === BROKER_DELIVERY_LIMIT) warnLastDelivery(this.#context, pattern);
  }

  /** A wildcard also matches temporary queues and the broker's notifications. */
  #isUnwanted({ packet: { channel }, privateReply }: DecodedMessage): boolean {
    // The channel comes from `to`, in which a sender to a matching address can write anything.
    return this.#wildcard && (privateReply || (isReservedByBroker(channel) && matches(this.#spec.pattern, channel)));
  }

  /** Requeues all unsettled messages, since the transfer before an empty one may have carried the wrong message. */
  #requeueAll(empty: Transfer): void {
    const replayed = this.#unsettled.size + discardSettlements(this.#receiverLink.link.session);
    if (replayed > 0) warnRequeued(this.#context, this.#spec.pattern, replayed);
    // A failed delivery gets a header with its count, so a message that really was sent empty is not empty next time.
    empty.modified({ delivery_failed: true });
    void this.close();
    this.#receiver.lost(new Error('the broker sent an empty transfer, so what was unsettled went back to it'));
  }

  #settle(transfer: Transfer, outcome: 'accepted' | 'rejected' | 'failed'): void {
    if (this.#state === 'closed' || this.#socket.ended.aborted || !this.#unsettled.delete(transfer)) return;
    if (outcome === 'accepted') transfer.accept();
    else if (outcome === 'rejected') transfer.reject();
    else transfer.modified({ delivery_failed: true });
    if (this.#state === 'running') this.#receiverLink.link.add_credit(1);
    this.#socket.cork();
    this.#progress?.resolve();
  }
}
