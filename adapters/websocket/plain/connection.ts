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
import { type Dial, Socket } from '../transport/socket.js';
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
  deliveryCounts: false,
};

const BYTES_TYPE = 'application/octet-stream';
const IDLE_TIMEOUT = 45_000;
/** A feed often sends before `connect` has resolved. Those first frames are kept this long for a subscription. */
const EARLY_FRAMES_TTL = 5000;
const MAX_UNSENT_BYTES = 1024 * 1024;
/** How often to poll the send buffer, since a browser has no drain event. */
const DRAIN_POLL = 10;

const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { fatal: true });

/** A third-party WebSocket feed, presented as one channel. */
export class PlainConnection implements Connection {
  readonly capabilities = CAPABILITIES;
  readonly sendWindow = 1;
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #url: string;
  readonly #channel: string;
  readonly #maxQueued: number;
  readonly #consumers = new Set<PlainConsumer>();
  #earlyFrames: Backlog | undefined;

  static async open(dial: Dial, settings: Settings, plain: PlainOptions, context: ConnectContext): Promise<Connection> {
    const authorization = await authorizationOf(settings, context);
    const connection = new PlainConnection(dial, settings, plain, context, authorization);
    const socket = connection.#socket;
    await socket.opened;
    await connection.#runOnOpen(plain);
    socket.reportLossTo(context);
    const idleTimeout = plain.idleTimeout ?? (socket.transport.ping && IDLE_TIMEOUT);
    if (idleTimeout) socket.startHeartbeat(idleTimeout / MAX_MISSED_HEARTBEATS, socket.transport.ping);
    connection.#dropEarlyFrames(EARLY_FRAMES_TTL);
    return connection;
  }

  private constructor(dial: Dial, settings: Settings, plain: PlainOptions, context: ConnectContext, auth?: string) {
    this.#context = context;
    this.#url = settings.url;
    this.#channel = plain.channel;
    this.#maxQueued = plain.maxQueued ?? 10_000;
    this.#earlyFrames = new Backlog(this.#maxQueued);
    const options = { protocols: plain.protocols ?? [], authorization: auth, maxFrameBytes: context.maxMessageBytes };
    this.#socket = new Socket(dial, settings, context, options, (data) => this.#receive(data));
  }

  async send({ channel, body, binary }: OutgoingPacket): Promise<void> {
    if (channel !== this.#channel) throw this.#wrongChannelError(channel);
    const { transport, ended } = this.#socket;
    while (transport.bufferedAmount > MAX_UNSENT_BYTES && !ended.aborted) await sleep(DRAIN_POLL, ended);
    ended.throwIfAborted();
    transport.send(toFrameData(body, binary));
  }

  async consume({ pattern, prefetch }: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    if (!matches(pattern, this.#channel)) throw this.#wrongChannelError(pattern);
    const consumer = new PlainConsumer(receiver, prefetch, this.#maxQueued, () => this.#applyBackpressure());
    for (const packet of this.#earlyFrames?.toArray() ?? []) consumer.push(packet);
    // After a timer, not at once, so that all subscriptions restored together get the early frames.
    if (this.#earlyFrames) this.#dropEarlyFrames(0);
    this.#consumers.add(consumer);
    this.#applyBackpressure();
    const stop = (drain: boolean): Promise<void> => {
      this.#consumers.delete(consumer);
      this.#applyBackpressure();
      return consumer.stop(drain);
    };
    return { stop, close: () => stop(false) };
  }

  async declare(): Promise<void> {
    throw new MessagingError('UNSUPPORTED', `The plain WebSocket at ${this.#url} has no groups.`);
  }

  async close(): Promise<void> {
    for (const consumer of this.#consumers) {
      this.#reportDrop(consumer.backlog.size, 'the connection ended');
      void consumer.stop(false);
    }
    this.#consumers.clear();
    await this.#socket.close();
  }

  async #runOnOpen({ onOpen }: PlainOptions): Promise<void> {
    const { transport, ended } = this.#socket;
    const send = (data: unknown): void => {
      const { body, contentType } = encodeData(this.#channel, data);
      transport.send(toFrameData(body, contentType === BYTES_TYPE));
    };
    try {
      await abortable((async () => onOpen?.({ send }))(), ended);
    } catch (cause) {
      ended.throwIfAborted();
      await this.#socket.close();
      const text = `The "onOpen" hook for ${this.#url} failed: ${reasonOf(cause)}.`;
      throw new MessagingError(cause instanceof MessagingError ? cause.code : 'CONNECTION', text, { cause });
    }
  }

  #receive(data: FrameData): void {
    // Text gets no content type, so that the core reads it as JSON if it is that.
    const payload = typeof data === 'string' ? { body: encoder.encode(data) } : { body: data, contentType: BYTES_TYPE };
    const packet: Packet = { channel: this.#channel, headers: {}, ...payload };
    this.#earlyFrames?.push(packet);
    for (const consumer of this.#consumers) this.#reportDrop(consumer.push(packet), 'a subscription fell behind');
    this.#applyBackpressure();
  }

  /** Pauses reading only when every subscription's queue is half full, so that a slow one starves no other. */
  #applyBackpressure(): void {
    const allBehind = this.#consumers.size > 0 && [...this.#consumers].every(({ backlog }) => backlog.fill >= 0.5);
    this.#socket.setPaused(allBehind);
  }

  #dropEarlyFrames(after: number): void {
    sleep(after, this.#socket.ended).then(() => {
      this.#earlyFrames = undefined;
    });
  }

  #reportDrop(dropped: number, why: string): void {
    if (dropped === 0) return;
    const text = `Frames from ${this.#url} were dropped unhandled, as ${why}. Handle them faster`;
    this.#context.report(new MessagingError('OVERFLOW', `${text}, or raise "prefetch" or "maxQueued".`), { dropped });
  }

  #wrongChannelError(name: string): MessagingError {
    const text = `The plain WebSocket at ${this.#url} carries only the channel ${quote(this.#channel)}`;
    return new MessagingError('UNSUPPORTED', `${text}, not ${quote(name)}. Use that, or a gateway.`);
  }
}

/** A relay or a gateway may lose the `binary` flag, so a body that is not valid UTF-8 is sent as binary too. */
function toFrameData(body: Uint8Array, binary: boolean | undefined): FrameData {
  try {
    return binary ? body : decoder.decode(body);
  } catch {
    return body;
  }
}
