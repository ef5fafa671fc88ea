import {
  abortable,
  type Capabilities,
  type ConnectContext,
  type Connection,
  type Consumer,
  type ConsumerSpec,
  encodeData,
  MessagingError,
  matches,
  type OutgoingPacket,
  type Packet,
  quote,
  type Receiver,
  reasonOf,
  sleep,
} from '../../../src/core/adapter/index.js';
import { authorizationOf, type PlainOptions, type Settings } from '../options.js';
import { type FrameData, MAX_MISSED_HEARTBEATS } from '../protocol/frames.js';
import { type Dial, Socket, type WireOptions } from '../transport/socket.js';
import { Backlog, PlainConsumer } from './consumer.js';

const CAPABILITIES: Capabilities = {
  headers: false,
  confirms: false,
  groups: false,
  durableGroups: false,
  failover: false,
  exclusive: false,
  replay: false,
  retain: false,
  ttl: false,
  requests: false,
  noResponder: false,
  dotSeparator: false,
};

const BYTES_TYPE = 'application/octet-stream';
const IDLE_TIMEOUT = 45_000;
/** A feed often speaks first, before `connect` has resolved. Its first frames wait this long for a subscription. */
const EARLY_FRAMES_KEPT = 5000;
const MAX_UNSENT_BYTES = 1024 * 1024;
/** A browser has no event for a buffer that has drained. */
const DRAIN_POLL = 10;

const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { fatal: true });

/** Somebody else's WebSocket, as one channel. */
export class PlainConnection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 1;
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #url: string;
  readonly #channel: string;
  readonly #maxQueued: number;
  readonly #consumers = new Set<PlainConsumer>();
  #early: Backlog | undefined;

  static async open(dial: Dial, settings: Settings, plain: PlainOptions, context: ConnectContext): Promise<Connection> {
    const authorization = await authorizationOf(settings, context);
    const options = { protocols: plain.protocols ?? [], authorization, maxFrameBytes: context.maxMessageBytes };
    const connection = new PlainConnection(dial, settings, plain, context, options);
    const socket = connection.#socket;
    await socket.opened;
    await connection.#runHook(plain);
    socket.reportLossTo(context);
    const idleTimeout = plain.idleTimeout ?? (socket.wire.ping && IDLE_TIMEOUT);
    if (idleTimeout) socket.watch(idleTimeout / MAX_MISSED_HEARTBEATS, socket.wire.ping);
    connection.#forgetEarlyFrames(EARLY_FRAMES_KEPT);
    return connection;
  }

  private constructor(dial: Dial, settings: Settings, plain: PlainOptions, context: ConnectContext, wire: WireOptions) {
    this.#context = context;
    this.#url = settings.url;
    this.#channel = plain.channel;
    this.#maxQueued = plain.maxQueued ?? 10_000;
    this.#early = new Backlog(this.#maxQueued);
    this.#socket = new Socket(dial, settings, context, wire, (data) => this.#receive(data));
  }

  async send({ channel, body, binary }: OutgoingPacket): Promise<void> {
    if (channel !== this.#channel) throw this.#otherChannel(channel);
    const { wire, over } = this.#socket;
    while (wire.bufferedAmount > MAX_UNSENT_BYTES && !over.aborted) await sleep(DRAIN_POLL, over);
    over.throwIfAborted();
    wire.send(frameFor(body, binary));
  }

  async consume({ pattern, prefetch }: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    if (!matches(pattern, this.#channel)) throw this.#otherChannel(pattern);
    const consumer = new PlainConsumer(receiver, prefetch, this.#maxQueued, () => this.#regulate());
    for (const packet of this.#early?.toArray() ?? []) consumer.take(packet);
    // Not at once, so that all the subscriptions that come back together get them.
    if (this.#early) this.#forgetEarlyFrames(0);
    this.#consumers.add(consumer);
    this.#regulate();
    const stop = (drain: boolean): Promise<void> => {
      this.#consumers.delete(consumer);
      this.#regulate();
      return consumer.finish(drain);
    };
    return { stop, close: () => stop(false) };
  }

  async declare(): Promise<void> {
    throw new MessagingError('UNSUPPORTED', `The plain WebSocket at ${this.#url} has no groups.`);
  }

  async close(): Promise<void> {
    for (const consumer of this.#consumers) {
      if (consumer.backlog.fill > 0) this.#reportDrop('the connection ended');
      void consumer.finish(false);
    }
    this.#consumers.clear();
    await this.#socket.close();
  }

  async #runHook({ onOpen }: PlainOptions): Promise<void> {
    const { wire, over } = this.#socket;
    const send = (data: unknown): void => {
      const { body, contentType } = encodeData(this.#channel, data);
      wire.send(frameFor(body, contentType === BYTES_TYPE));
    };
    try {
      await abortable((async () => onOpen?.({ send }))(), over);
    } catch (cause) {
      over.throwIfAborted();
      await this.#socket.close();
      const text = `The "onOpen" hook for ${this.#url} failed: ${reasonOf(cause)}.`;
      throw new MessagingError(cause instanceof MessagingError ? cause.code : 'CONNECTION', text, { cause });
    }
  }

  #receive(data: FrameData): void {
    // Text gets no content type, so that the core reads it as JSON if it is that.
    const payload = typeof data === 'string' ? { body: encoder.encode(data) } : { body: data, contentType: BYTES_TYPE };
    const packet: Packet = { channel: this.#channel, headers: {}, ...payload };
    this.#early?.push(packet);
    for (const consumer of this.#consumers) if (consumer.take(packet)) this.#reportDrop('a subscription fell behind');
    this.#regulate();
  }

  /** Holds the server back only when that keeps no subscription waiting. */
  #regulate(): void {
    this.#socket.hold(this.#consumers.size > 0 && [...this.#consumers].every(({ backlog }) => backlog.fill >= 0.5));
  }

  #forgetEarlyFrames(after: number): void {
    sleep(after, this.#socket.over).then(() => {
      this.#early = undefined;
    });
  }

  #reportDrop(why: string): void {
    const text = `Frames from ${this.#url} were dropped unhandled, as ${why}. Handle them faster`;
    this.#context.report(new MessagingError('OVERFLOW', `${text}, or raise "prefetch" or "maxQueued".`));
  }

  #otherChannel(name: string): MessagingError {
    const text = `The plain WebSocket at ${this.#url} carries only the channel ${quote(this.#channel)}`;
    return new MessagingError('UNSUPPORTED', `${text}, not ${quote(name)}. Use that, or a gateway.`);
  }
}

/** Bytes that came through a relay or a gateway may not say that they are bytes, and would not survive as text. */
function frameFor(body: Uint8Array, binary: boolean | undefined): FrameData {
  try {
    return binary ? body : decoder.decode(body);
  } catch {
    return body;
  }
}
