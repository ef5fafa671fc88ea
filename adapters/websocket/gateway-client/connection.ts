import type {
  Capabilities,
  ConnectContext,
  Connection,
  Consumer,
  ConsumerSpec,
  Delivery,
  ErrorCode,
  OriginalMessage,
  OutgoingPacket,
  Packet,
  Receiver,
} from '../../../src/core/adapter/index.js';
import { DEAD_LETTER_GROUP, MessagingError, printable, quote } from '../../../src/core/adapter/index.js';
import { isDeadLetter } from '../../shared/dead-letters.js';
import { authorizationOf, type Settings } from '../options.js';
import { type Frame, SUBPROTOCOL } from '../protocol/frames.js';
import type { Dial } from '../transport/socket.js';
import { GatewayClient, toMessagingError } from './client.js';

/** The head of a `deliver` frame. */
interface DeliverHead extends Omit<Packet, 'body' | 'correlationId' | 'original'> {
  readonly consumer: number;
  readonly tag?: number;
  readonly correlationId?: string;
  readonly redeliveries?: number;
  readonly requeue?: boolean;
  readonly reject?: boolean;
  readonly native?: readonly string[];
  readonly position?: string;
}

/** A message that the gateway holds until it is settled. Only the connection that got it can name it by its tag. */
class HeldMessage implements OriginalMessage {
  readonly protocol = SUBPROTOCOL;
  readonly message: { readonly connection: GatewayConnection; readonly tag: number; readonly inGroup: boolean };
  readonly #native: readonly string[] | undefined;

  constructor(message: HeldMessage['message'], native: readonly string[] | undefined) {
    this.message = message;
    this.#native = native;
  }

  untranslated(): readonly string[] {
    return Array.isArray(this.#native) ? this.#native : [];
  }
}

/** Errors that a retry would meet again. */
const PERMANENT: readonly ErrorCode[] = ['AUTH', 'TOO_LARGE', 'INVALID_CHANNEL', 'INVALID_OPTION', 'UNSUPPORTED'];
const MAX_REASON = 200;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** Implements the adapter contract with calls to a gateway. */
export class GatewayConnection implements Connection {
  readonly #client: GatewayClient;
  readonly #context: ConnectContext;
  readonly #consumers = new Map<number, { spec: ConsumerSpec; receiver: Receiver }>();

  static async open(dial: Dial, settings: Settings, context: ConnectContext): Promise<Connection> {
    const authorization = await authorizationOf(settings, context);
    const connection = new GatewayConnection(dial, settings, context);
    await connection.#client.handshake(authorization);
    connection.#client.socket.reportLossTo(context);
    return connection;
  }

  private constructor(dial: Dial, settings: Settings, context: ConnectContext) {
    this.#context = context;
    this.#client = new GatewayClient(dial, settings, context, (frame) => this.#onFrame(frame));
  }

  get capabilities(): Capabilities {
    return this.#client.welcome.capabilities;
  }

  get sendWindow(): number {
    return this.#client.welcome.sendWindow;
  }

  send(packet: OutgoingPacket): Promise<void> {
    const tag = this.#tagOf(packet);
    if (tag !== undefined && isDeadLetter(packet)) return this.#sendDeadLetter(packet, tag);
    if (packet.headerValues || packet.keyBytes) this.#warnOfText(packet);
    else if (isDeadLetter(packet)) this.#warnOfLostDelivery(packet);
    if (!packet.confirm && packet.kind === 'event') return this.#sendUnconfirmed(packet);
    try {
      return this.#sendPacket(packet);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { memo, ...fields } = spec;
    const consumer = this.#client.nextRef();
    this.#consumers.set(consumer, { spec, receiver });
    try {
      await this.#client.call({ type: 'consume', ...fields, position: memo.position }, undefined, consumer);
    } catch (error) {
      this.#consumers.delete(consumer);
      throw error;
    }
    return {
      stop: async (drain) => this.#client.call({ type: 'stop', consumer, drain }),
      close: async () => {
        this.#consumers.delete(consumer);
        await this.#client.call({ type: 'close', consumer });
      },
    };
  }

  async declare(pattern: string, group: string): Promise<void> {
    await this.#client.call({ type: 'declare', pattern, group }).catch((error: MessagingError) => {
      // The core declares this group before a dead letter. If that fails, it sends only if the code is `UNSUPPORTED`.
      const forDeadLetters = group === DEAD_LETTER_GROUP && error.code === 'AUTH';
      throw forDeadLetters ? new MessagingError('UNSUPPORTED', error.message, { cause: error }) : error;
    });
  }

  close(): Promise<void> {
    this.#consumers.clear();
    return this.#client.close();
  }

  /** The tag of the delivery that a packet is a copy of. */
  #tagOf({ original }: Packet): number | undefined {
    return original instanceof HeldMessage && original.message.connection === this ? original.message.tag : undefined;
  }

  #warnOfText({ channel }: Packet): void {
    const text = `A gateway carries keys and headers as text, with one value each, so a copy for ${quote(channel)} changed.`;
    this.#context.warn?.(`${text} To keep bytes and repeats, relay straight to the broker.`, {
      key: 'as text',
      altered: 1,
    });
  }

  #warnOfLostDelivery({ channel, original }: Packet): void {
    const lost = original instanceof HeldMessage ? original.untranslated() : [];
    if (lost.length === 0) return;
    const text = `A dead letter for ${quote(channel)} lacks what ended with the last connection: ${printable(lost.join(', '))}.`;
    this.#context.warn?.(`${text} Use a group, whose message would be delivered again.`, {
      key: 'lost parts',
      altered: 1,
    });
  }

  #sendPacket(packet: OutgoingPacket): Promise<void> {
    const { kind, channel, headers, key, id, contentType, replyTo, confirm, retain, ttl, body } = packet;
    const correlationId = packet.correlationId && decoder.decode(packet.correlationId);
    const tombstone = packet.tombstone || undefined;
    // For speed, fields that have the protocol's default value are left out, and the head is built without a spread.
    return this.#client.call(
      {
        type: 'send',
        ref: 0,
        kind: kind === 'event' ? undefined : kind,
        channel,
        headers: Object.keys(headers).length > 0 ? headers : undefined,
        key,
        id,
        contentType,
        contentEncoding: packet.contentEncoding,
        correlationId,
        replyTo,
        tombstone,
        confirm: confirm === this.capabilities.confirms ? undefined : confirm,
        retain,
        ttl,
        copyOf: this.#tagOf(packet),
      },
      body,
    );
  }

  async #sendUnconfirmed(packet: OutgoingPacket): Promise<void> {
    const reported = this.#sendPacket(packet).catch((error: MessagingError) => {
      if (error.code !== 'CONNECTION') this.#context.report(error);
    });
    // Wait when the window is full. In a browser, that is the only way to bound what the socket buffers.
    if (this.#client.pendingCalls >= this.sendWindow) await reported;
  }

  /** If the dead letter is refused, rejects the delivery. The core would retry for ever, and hold a prefetch slot. */
  async #sendDeadLetter(packet: OutgoingPacket, tag: number): Promise<void> {
    try {
      await this.#sendPacket(packet);
    } catch (cause) {
      if (!(cause instanceof MessagingError && PERMANENT.includes(cause.code))) throw cause;
      const reason = packet.headers['dead-letter-reason']?.slice(0, MAX_REASON);
      await this.#client.call({ type: 'reject', tag, reason });
      const outcome = "The gateway keeps the failed message itself if it was a group's, and drops it otherwise.";
      const error = new MessagingError(cause.code, `A dead letter was refused. ${cause.message} ${outcome}`);
      this.#context.report(error, { dropped: (packet.original as HeldMessage).message.inGroup ? 0 : 1 });
    }
  }

  #onFrame({ head, body }: Frame): void {
    if (head.type === 'notice') this.#context.report(toMessagingError(head));
    const consumer = this.#consumers.get(head.consumer as number);
    if (!consumer) return;
    if (head.type === 'deliver') {
      const delivered = head as unknown as DeliverHead;
      if (delivered.position) consumer.spec.memo.position = delivered.position;
      consumer.receiver.deliver(this.#toDelivery(delivered, body, consumer.spec.group !== undefined));
    } else if (head.type === 'lost') {
      this.#consumers.delete(head.consumer as number);
      consumer.receiver.lost(toMessagingError(head));
    }
  }

  /** Tags are never used twice on a connection, so a late acknowledgement cannot settle another message. */
  #toDelivery(head: DeliverHead, body: Uint8Array, inGroup: boolean): Delivery {
    const {
      tag,
      channel,
      headers = {},
      key,
      id,
      contentType,
      contentEncoding,
      replyTo,
      tombstone,
      redeliveries,
    } = head;
    if (typeof channel !== 'string' || !headers) throw new Error('the gateway sent a malformed message');
    const correlationId = head.correlationId === undefined ? undefined : encoder.encode(head.correlationId);
    const original = tag === undefined ? undefined : new HeldMessage({ connection: this, tag, inGroup }, head.native);
    const packet = {
      channel,
      body,
      headers,
      key,
      id,
      contentType,
      contentEncoding,
      correlationId,
      replyTo,
      tombstone,
      original,
    };
    if (tag === undefined) return { packet, ack: () => {} };
    const requeue = head.requeue ? () => this.#client.send({ type: 'requeue', tags: [tag] }) : undefined;
    const reject = head.reject ? () => void this.#reject(tag) : undefined;
    return { packet, redeliveries, ack: () => this.#client.acknowledge(tag), requeue, reject };
  }

  /** It can fail only with the connection, whose loss is reported, and which takes the message back. */
  #reject(tag: number): Promise<void> {
    return (async () => this.#client.call({ type: 'reject', tag, deadLetter: false }))().catch(() => {});
  }
}
