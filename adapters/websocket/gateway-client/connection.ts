import {
  type Capabilities,
  type ConnectContext,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  DEAD_LETTER_GROUP,
  type Delivery,
  type ErrorCode,
  MessagingError,
  type OutgoingPacket,
  type Packet,
  type Receiver,
} from '../../../src/core/adapter/index.js';
import { authorizationOf, type Settings } from '../options.js';
import type { Frame } from '../protocol/frames.js';
import type { Dial } from '../transport/socket.js';
import { errorIn, GatewayLine } from './client.js';

/** The head of a `deliver` frame. */
interface Delivered extends Omit<Packet, 'body' | 'correlationId'> {
  readonly consumer: number;
  readonly tag?: number;
  readonly correlationId?: string;
  readonly redeliveries?: number;
  readonly requeue?: boolean;
  readonly position?: string;
}

/** Refusals that no later attempt would get past. */
const FINAL: readonly ErrorCode[] = ['AUTH', 'TOO_LARGE', 'INVALID_CHANNEL', 'INVALID_OPTION', 'UNSUPPORTED'];
const MAX_REASON = 200;

const encoder = new TextEncoder();
const decoder = new TextDecoder();

/** The adapter contract, spoken to a gateway. */
export class GatewayConnection implements Connection {
  readonly #line: GatewayLine;
  readonly #context: ConnectContext;
  readonly #consumers = new Map<number, { spec: ConsumerSpec; receiver: Receiver }>();
  /** A dead letter shares its body with the delivery that it stands for. */
  readonly #tagsByBody = new WeakMap<Uint8Array, number>();

  static async open(dial: Dial, settings: Settings, context: ConnectContext): Promise<Connection> {
    const authorization = await authorizationOf(settings, context);
    const connection = new GatewayConnection(dial, settings, context);
    await connection.#line.greet(authorization);
    connection.#line.socket.reportLossTo(context);
    return connection;
  }

  private constructor(dial: Dial, settings: Settings, context: ConnectContext) {
    this.#context = context;
    this.#line = new GatewayLine(dial, settings, context, (frame) => this.#hear(frame));
  }

  get capabilities(): Capabilities {
    return this.#line.welcome.capabilities;
  }

  get sendWindow(): number {
    return this.#line.welcome.sendWindow;
  }

  send(packet: OutgoingPacket): Promise<void> {
    const isDeadLetter = packet.headers['dead-letter-trail']?.split('+').at(-1) === packet.channel;
    const tag = isDeadLetter ? this.#tagsByBody.get(packet.body) : undefined;
    if (tag !== undefined) return this.#sendDeadLetter(packet, tag);
    if (!packet.confirm && packet.kind === 'event') return this.#sendAndForget(packet);
    try {
      return this.#forward(packet);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async consume(spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    const { memo, ...terms } = spec;
    const consumer = this.#line.nextRef();
    this.#consumers.set(consumer, { spec, receiver });
    try {
      await this.#line.call({ type: 'consume', ...terms, position: memo.position }, undefined, consumer);
    } catch (error) {
      this.#consumers.delete(consumer);
      throw error;
    }
    return {
      stop: async (drain) => this.#line.call({ type: 'stop', consumer, drain }),
      close: async () => {
        this.#consumers.delete(consumer);
        await this.#line.call({ type: 'close', consumer });
      },
    };
  }

  async declare(pattern: string, group: string): Promise<void> {
    await this.#line.call({ type: 'declare', pattern, group }).catch((error: MessagingError) => {
      // The core declares this before a dead letter, and goes on to send that only after `UNSUPPORTED`.
      const forDeadLetters = group === DEAD_LETTER_GROUP && error.code === 'AUTH';
      throw forDeadLetters ? new MessagingError('UNSUPPORTED', error.message, { cause: error }) : error;
    });
  }

  close(): Promise<void> {
    this.#consumers.clear();
    return this.#line.close();
  }

  #forward(packet: OutgoingPacket): Promise<void> {
    const { kind, channel, headers, key, id, contentType, replyTo, confirm, retain, ttl, body } = packet;
    const correlationId = packet.correlationId && decoder.decode(packet.correlationId);
    const tombstone = packet.tombstone || undefined;
    // What the protocol assumes is left out, and so is a spread: either would cost time on every message.
    return this.#line.call(
      {
        type: 'send',
        ref: 0,
        kind: kind === 'event' ? undefined : kind,
        channel,
        headers: Object.keys(headers).length > 0 ? headers : undefined,
        key,
        id,
        contentType,
        correlationId,
        replyTo,
        tombstone,
        confirm: confirm === this.capabilities.confirms ? undefined : confirm,
        retain,
        ttl,
      },
      body,
    );
  }

  async #sendAndForget(packet: OutgoingPacket): Promise<void> {
    const reported = this.#forward(packet).catch((error: MessagingError) => {
      if (error.code !== 'CONNECTION') this.#context.report(error);
    });
    // Waiting once the window is full bounds what the socket buffers, which a browser gives no other way to do.
    if (this.#line.unanswered >= this.sendWindow) await reported;
  }

  /** The core would try a refused dead letter for ever, and the message would keep its place in the prefetch. */
  async #sendDeadLetter(packet: OutgoingPacket, tag: number): Promise<void> {
    try {
      await this.#forward(packet);
    } catch (cause) {
      if (!(cause instanceof MessagingError && FINAL.includes(cause.code))) throw cause;
      const reason = packet.headers['dead-letter-reason']?.slice(0, MAX_REASON);
      await this.#line.call({ type: 'reject', tag, reason });
      const fate = "The gateway keeps the failed message itself if it was a group's, and drops it otherwise.";
      this.#context.report(new MessagingError(cause.code, `A dead letter was refused. ${cause.message} ${fate}`));
    }
  }

  #hear({ head, body }: Frame): void {
    if (head.type === 'notice') this.#context.report(errorIn(head));
    const consumer = this.#consumers.get(head.consumer as number);
    if (!consumer) return;
    if (head.type === 'deliver') {
      const delivered = head as unknown as Delivered;
      if (delivered.position) consumer.spec.memo.position = delivered.position;
      // Not the empty body that frames share: a dead letter is known by its body.
      consumer.receiver.deliver(this.#delivery(delivered, body.length > 0 ? body : new Uint8Array(0)));
    } else if (head.type === 'lost') {
      this.#consumers.delete(head.consumer as number);
      consumer.receiver.lost(errorIn(head));
    }
  }

  /** Tags are never used twice on a connection, so settling late can hit no other message. */
  #delivery(head: Delivered, body: Uint8Array): Delivery {
    const { tag, channel, headers = {}, key, id, contentType, replyTo, tombstone, redeliveries } = head;
    if (typeof channel !== 'string' || !headers) throw new Error('the gateway sent a malformed message');
    const correlationId = head.correlationId === undefined ? undefined : encoder.encode(head.correlationId);
    const packet = { channel, body, headers, key, id, contentType, correlationId, replyTo, tombstone };
    if (tag === undefined) return { packet, ack: () => {} };
    this.#tagsByBody.set(body, tag);
    const requeue = head.requeue ? () => this.#line.tell({ type: 'requeue', tags: [tag] }) : undefined;
    return { packet, redeliveries, ack: () => this.#line.acknowledge(tag), requeue };
  }
}
