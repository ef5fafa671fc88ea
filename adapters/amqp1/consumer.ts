import type { EventContext, Delivery as Transfer } from 'rhea';
import {
  type Consumer,
  type ConsumerSpec,
  type Deferred,
  deferred,
  hasWildcard,
  type Receiver,
} from '../../src/core/adapter/index.js';
import { Attachment, type Origin } from './attachment.js';
import { creditOf, decodeNative, withholdSettlements } from './client.js';
import { type Incoming, readMessage } from './incoming.js';
import { isBrokersOwn } from './names.js';
import type { AmqpSocket } from './socket.js';

/** A joined message that has come back this often was sent that way. Artemis's default is to give up at ten. */
const MAX_RETURNS = 5;
/**
 * Artemis's late answer to one drain uses up the credit of the next, which then looks like an empty queue. So credit
 * must lie unused for a while before it is drained, and the broker must have nothing several times in a row.
 */
const UNUSED_FOR = 10;
const EMPTY_ROUNDS = 3;

/**
 * One link, whose credit is the prefetch. It offers no `requeue`: Artemis counts that as a failed delivery, and by
 * default gives the message up after ten.
 *
 * When a member dies, two of Artemis's threads can write its messages to another member at once. One transfer then
 * holds both messages, or the wrong one, and the next is empty. To accept either would lose a message.
 */
export class LinkConsumer implements Consumer {
  readonly #socket: AmqpSocket;
  readonly #spec: ConsumerSpec;
  readonly #receiver: Receiver;
  readonly #wildcard: boolean;
  /** The broker drops this consumer's backlog when it leaves. */
  readonly #solitary: boolean;
  /** The queue outlives the link, and other members' messages can come to it. */
  readonly #kept: boolean;
  readonly #unsettled = new Set<Transfer>();
  #attachment!: Attachment;
  #state: 'running' | 'draining' | 'stopped' | 'gone' = 'running';
  #stoppedAt = Number.POSITIVE_INFINITY;
  /** A message has come that was sent after `stop`. */
  #caughtUp = false;
  #timesEmpty = 0;
  #progress: Deferred<void> | undefined;

  static async open(socket: AmqpSocket, origin: Origin, spec: ConsumerSpec, receiver: Receiver): Promise<LinkConsumer> {
    const consumer = new LinkConsumer(socket, origin, spec, receiver);
    consumer.#attachment = await Attachment.open(socket, origin, (cause) => {
      consumer.#become('gone');
      receiver.lost(cause);
    });
    const { link } = consumer.#attachment;
    link.on('message', (context: EventContext) => consumer.#take(context));
    link.on('receiver_drained', () => {
      consumer.#timesEmpty++;
      consumer.#progress?.resolve();
    });
    if (consumer.#state === 'running') link.add_credit(spec.prefetch);
    return consumer;
  }

  private constructor(socket: AmqpSocket, { source }: Origin, spec: ConsumerSpec, receiver: Receiver) {
    this.#socket = socket;
    this.#spec = spec;
    this.#receiver = receiver;
    this.#wildcard = hasWildcard(spec.pattern);
    this.#solitary = spec.group === undefined && (source.capabilities as string[]).includes('topic');
    this.#kept = spec.role === 'subscriber' && !this.#solitary;
  }

  /** As the broker gave it, which for a temporary queue is the only way to know. */
  get address(): string {
    return this.#attachment.link.source.address;
  }

  async stop(drain: boolean): Promise<void> {
    if (this.#state !== 'running') return;
    this.#stoppedAt = Date.now();
    this.#become(drain ? 'draining' : 'stopped');
    const { link } = this.#attachment;
    if (drain && this.#solitary) await this.#fetchBacklog();
    // Draining uses up the credit, so that the broker turns to the other members.
    else if (creditOf(link) > 0) link.drain_credit();
    await this.#until(() => creditOf(link) === 0);
    if (this.#draining) this.#become('stopped');
  }

  async close(): Promise<void> {
    this.#become('gone');
    await this.#attachment.leave();
  }

  get #draining(): boolean {
    return this.#state === 'draining' && !this.#socket.ended.aborted;
  }

  #become(state: 'draining' | 'stopped' | 'gone'): void {
    this.#state = state;
    this.#progress?.resolve();
  }

  async #fetchBacklog(): Promise<void> {
    const { link } = this.#attachment;
    while (!this.#caughtUp && this.#timesEmpty < EMPTY_ROUNDS) {
      await this.#until(() => this.#unsettled.size < this.#spec.prefetch);
      if (!this.#draining) return;
      link.drain = false;
      link.add_credit(this.#spec.prefetch - this.#unsettled.size - creditOf(link));
      const timer = setTimeout(() => link.drain_credit(), UNUSED_FOR);
      await this.#until(() => creditOf(link) === 0);
      clearTimeout(timer);
    }
  }

  async #until(holds: () => boolean): Promise<void> {
    while (this.#draining && !holds()) {
      this.#progress = deferred();
      await this.#socket.during(this.#progress.promise).catch(() => {});
    }
  }

  #take({ message, delivery }: EventContext): void {
    // What is left unsettled goes back when the link does.
    if (this.#state === 'stopped' || this.#state === 'gone') return;
    const transfer = delivery as Transfer;
    const bytes = message as unknown as Buffer;
    if (this.#kept && bytes.length === 0) {
      this.#abandon(transfer);
      return;
    }
    const { rhea } = this.#socket;
    const incoming = readMessage(rhea, bytes, this.#spec.pattern, this.#wildcard);
    this.#unsettled.add(transfer);
    this.#timesEmpty = 0;
    if (incoming.sentAt > this.#stoppedAt) this.#caughtUp = true;
    this.#progress?.resolve();
    const garbled = this.#kept && incoming.joined && incoming.redeliveries < MAX_RETURNS;
    if (garbled || this.#isStray(incoming)) {
      this.#settle(transfer, !garbled);
      return;
    }
    this.#receiver.deliver({
      packet: incoming.packet,
      redeliveries: incoming.redeliveries,
      get native() {
        return decodeNative(rhea, bytes);
      },
      ack: () => this.#settle(transfer, true),
    });
  }

  /** A wildcard also matches temporary queues and the broker's notifications. */
  #isStray({ packet, privateReply }: Incoming): boolean {
    return this.#wildcard && (privateReply || isBrokersOwn(packet.channel));
  }

  /** Gives back all that the link holds, since the transfer before an empty one may have carried the wrong message. */
  #abandon(empty: Transfer): void {
    withholdSettlements(this.#attachment.link.session);
    // A failed delivery gets a header that counts it, so what was sent empty does not come back empty.
    empty.modified({ delivery_failed: true });
    void this.close();
    this.#receiver.lost(new Error('the broker sent an empty transfer, so what was unsettled went back to it'));
  }

  #settle(transfer: Transfer, accepted: boolean): void {
    if (this.#state === 'gone' || this.#socket.ended.aborted || !this.#unsettled.delete(transfer)) return;
    if (accepted) transfer.accept();
    else transfer.modified({ delivery_failed: true });
    if (this.#state === 'running') this.#attachment.link.add_credit(1);
    this.#socket.batch();
    this.#progress?.resolve();
  }
}
