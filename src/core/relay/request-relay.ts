import type { Delivery, OutgoingPacket, Packet } from '../adapter/contract.js';
import { defaultConsumerSpec, ReconnectingConsumer } from '../bus/connection/reconnecting-consumer.js';
import type { BusContext } from '../bus/context.js';
import {
  endsReplies,
  REQUEST_TIMEOUT,
  readControl,
  readReplyMetadata,
  readRequestMetadata,
} from '../bus/request/protocol.js';
import { CONTROL_PREFIX } from '../channels/names.js';
import { JSON_TYPE } from '../codecs/content-type.js';
import { toUtf8 } from '../codecs/utf8.js';
import { codeOf, hasCode, MessagingError } from '../errors/messaging-error.js';
import { quote, reasonOf } from '../errors/text.js';

/** What a packet carries from one broker to another. */
export function forwardableFields(packet: Packet): Omit<Packet, 'channel' | 'replyTo' | 'correlationId'> {
  const { body, contentType, headers, key, keyBytes, id, tombstone } = packet;
  // For a broker that has no tombstones.
  if (tombstone) return { body: toUtf8('null'), contentType: JSON_TYPE, headers, key, keyBytes, id, tombstone };
  return { body, contentType, headers, key, keyBytes, id };
}

/** Carries one route's requests to the target, their replies back, and their cancellations and credits across. */
export class RequestRelay {
  readonly #source: BusContext;
  readonly #target: BusContext;
  readonly #control: ReconnectingConsumer;
  /** The requests that may still get replies, oldest first, by the id that control messages use. */
  readonly #open = new Map<string, { channel: string; end(): void }>();

  constructor(source: BusContext, target: BusContext, pattern: string) {
    this.#source = source;
    this.#target = target;
    this.#control = new ReconnectingConsumer(source, defaultConsumerSpec('control', CONTROL_PREFIX + pattern), {
      deliver: (delivery) => this.#passControl(delivery),
      interrupted: () => {},
    });
  }

  async open(): Promise<void> {
    await this.#control.open().catch((error) => {
      if (!hasCode(error, 'UNSUPPORTED', 'AUTH', 'INVALID_CHANNEL')) throw error;
    });
  }

  /** Resolves when the target has the request, or has said that nobody there listens. */
  async forward(
    request: Packet,
    packet: OutgoingPacket,
    send: (packet: OutgoingPacket) => Promise<void>,
  ): Promise<void> {
    const target = this.#target;
    const terms = readRequestMetadata(request);
    const timeout = Math.max(1, Math.ceil(terms?.timeout ?? REQUEST_TIMEOUT));
    const correlationId = target.nextId();
    const id = terms?.id ?? correlationId;
    this.#open.get(id)?.end();
    // A foreign sender may set a reply address on every message and never be answered.
    if (this.#open.size >= target.maxPending) this.#open.values().next().value?.end();

    const inbox = target.inboxes.get();
    const end = (): void => {
      clearTimeout(timer);
      inbox.forget(correlationId);
      if (this.#open.get(id) === entry) this.#open.delete(id);
    };
    const entry = { channel: packet.channel, end };
    const timer = setTimeout(end, timeout);
    this.#open.set(id, entry);
    inbox.listen(correlationId, {
      reply: ({ packet: reply }) => {
        if ((terms && terms.window === undefined) || endsReplies(readReplyMetadata(reply))) end();
        this.#passReply(request, reply);
      },
      interrupted: () => {},
    });
    try {
      if (!inbox.active) await inbox.ready();
      const ttl = terms && target.connection.capabilities.ttl ? timeout : undefined;
      await send({ ...packet, kind: 'request', correlationId: toUtf8(correlationId), replyTo: inbox.channel, ttl });
    } catch (error) {
      end();
      // Not the relay's to answer: the source, or another relay's target, may have a responder.
      if (!hasCode(error, 'NO_RESPONDER', 'TIMEOUT')) throw error;
    }
  }

  async close(): Promise<void> {
    for (const { end } of [...this.#open.values()]) end();
    await this.#control.stop(false);
    await this.#control.close();
  }

  #passReply({ channel, replyTo, correlationId }: Packet, reply: Packet): void {
    const packet = {
      ...forwardableFields(reply),
      kind: 'reply',
      channel: replyTo as string,
      correlationId,
      confirm: this.#source.connection.capabilities.confirms,
    } as const;
    this.#source.sendQueue.send(packet).catch((cause) => {
      const text = `A reply to the request on ${quote(channel)} was not relayed: ${reasonOf(cause)}.`;
      this.#source.reporter.report(new MessagingError(codeOf(cause), text, { cause }));
    });
  }

  #passControl(delivery: Delivery): void {
    delivery.ack();
    const control = readControl(delivery.packet);
    const entry = control && this.#open.get(control.id);
    if (!entry) return;
    if ('cancel' in control) entry.end();
    const channel = CONTROL_PREFIX + entry.channel;
    const confirm = this.#target.connection.capabilities.confirms;
    // If it is lost, the responder goes on, or waits, until the request's deadline.
    this.#target.sendQueue
      .send({ ...forwardableFields(delivery.packet), kind: 'event', channel, confirm })
      .catch(() => {});
  }
}
