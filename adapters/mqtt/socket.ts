import type { Socket as NetSocket } from 'node:net';
import type { Duplex } from 'node:stream';
import mqtt, { type IClientOptions, type IConnackPacket, type IPublishPacket, type MqttClient } from 'mqtt';
import { type ConnectContext, MessagingError, quote } from '../../src/core/adapter/index.js';
import { abortable, Condition, onAbort, settlesWithin } from '../../src/core/async/waiting.js';
import { WriteBuffer } from '../shared/write-buffer.js';
import { openTransport, pingWithoutWaiting, sendPacket } from './client-internals.js';
import { clientOptions, type SessionOptions } from './client-options.js';
import { ClientStream } from './client-stream.js';
import { PacketReader, type PacketSink } from './codec/packet-reader.js';
import { PUBACK, PUBREC, writeAck } from './codec/write-publish.js';
import { toConnectError, toDisconnectError, toMessagingError } from './errors.js';
import type { Settings } from './options.js';
import { warnLowerQos } from './reports.js';

export type Qos = 0 | 1 | 2;

/** How long `close` waits for outstanding PUBRELs, and then again for the socket to close. */
const CLOSE_TIMEOUT = 2000;
/** How long the broker has to close the socket after our DISCONNECT, before we end it ourselves. */
const DISCONNECT_GRACE = 1000;

export interface SocketOptions extends SessionOptions {
  receive(packet: IPublishPacket): void;
  /** Called at most once, and only between a successful `open` and `close`. */
  lost(cause: unknown): void;
}

/**
 * One socket to the broker. It is never reopened, so a late acknowledgement cannot go out on a newer connection.
 * MQTT.js handles connecting, subscribing and pings; PUBLISH packets and their acknowledgements bypass it.
 */
export class Socket {
  /** The TCP, TLS or WebSocket stream. Set by `open`, as are the next two. */
  stream!: Duplex;
  connack!: IConnackPacket;
  writeBuffer!: WriteBuffer;
  /** Gets the broker's acknowledgements of our publishes. */
  onAck: PacketSink['ack'] | undefined;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #options: SocketOptions;
  readonly #ended = new AbortController();
  /** The packet ids of the QoS 2 messages between our PUBREC and the broker's PUBREL. */
  readonly #awaitingPubrel = new Set<number | undefined>();
  readonly #allReleased = new Condition(() => this.#awaitingPubrel.size === 0);
  readonly #reader: PacketReader;
  #client!: MqttClient;
  #live = false;
  #closed: Promise<void> | undefined;
  #paused = false;
  /** SUBSCRIBEs and UNSUBSCRIBEs that the broker has not acknowledged. */
  #pendingRequests = 0;
  #pingTimer: NodeJS.Timeout | undefined;

  constructor(settings: Settings, context: ConnectContext, options: SocketOptions) {
    this.#settings = settings;
    this.#context = context;
    this.#options = options;
    this.#reader = new PacketReader(settings.version !== '3.1.1', {
      publish: (packet) => this.#receive(packet),
      ack: (kind, packetId, reasonCode) => this.onAck?.(kind, packetId, reasonCode),
      other: (bytes, done) => (this.#client.stream as ClientStream).forward(bytes, done),
    }).on('error', (error) => this.#end(error));
  }

  /** True from the CONNACK until the connection is lost or starts to close. */
  get live(): boolean {
    return this.#live;
  }

  async open(): Promise<void> {
    try {
      const options = await clientOptions(this.#settings, this.#context, this.#options);
      this.#ended.signal.throwIfAborted();
      await abortable(new Promise((resolve) => this.#createClient(options).on('connect', resolve)), this.#ended.signal);
    } catch (cause) {
      throw toConnectError(this.#settings.url.safe, cause);
    }
  }

  /** @param retained Whether to start with the retained messages. */
  async subscribe(filter: string, qos: Qos, retained: boolean): Promise<void> {
    const what = `the subscription to ${quote(filter)}`;
    const [grant] = await this.#request(what, () => this.#client.subscribeAsync(filter, { qos, rh: retained ? 0 : 2 }));
    if (qos > 0 && grant?.qos === 0) {
      const text = `The broker granted ${what} only QoS 0, which can lose messages.`;
      throw new MessagingError('UNSUPPORTED', `${text} Accept that with delivery: 'at-most-once'.`);
    }
    if (qos === 2 && grant?.qos === 1) warnLowerQos(this.#context, qos, grant.qos);
  }

  async unsubscribe(filter: string): Promise<void> {
    await this.#request(`to end the subscription to ${quote(filter)}`, () => this.#client.unsubscribeAsync(filter));
  }

  acknowledge({ qos, messageId }: Pick<IPublishPacket, 'qos' | 'messageId'>): void {
    if (!this.#live || qos === 0) return;
    if (qos === 2) this.#awaitingPubrel.add(messageId);
    writeAck(this.writeBuffer, qos === 1 ? PUBACK : PUBREC, messageId as number);
  }

  /** Stops or resumes reading the socket, which is the only flow control for QoS 0 and for version 3.1.1. */
  setPaused(paused: boolean): void {
    this.#paused = paused;
    if (!paused) this.#reader.resume();
  }

  /** @param endSession Whether the broker should discard the session too. */
  close(endSession = false): Promise<void> {
    this.#closed ??= this.#disconnect(endSession);
    return this.#closed;
  }

  async #disconnect(endSession: boolean): Promise<void> {
    if (this.#live) {
      this.#live = false;
      this.#reader.resume();
      const ended = new Promise<void>((resolve) => onAbort(this.#ended.signal, resolve));
      if (this.#awaitingPubrel.size > 0) {
        await settlesWithin(Promise.race([this.#allReleased.wait(), ended]), CLOSE_TIMEOUT);
      }
      // The broker closes the socket once it has read this, which proves that it has read our last acknowledgements.
      sendPacket(this.#client, { cmd: 'disconnect', ...(endSession && { properties: { sessionExpiryInterval: 0 } }) });
      // If we ended the socket at once, Artemis would drop the acknowledgements that it has read but not yet applied.
      if (!(await settlesWithin(ended, DISCONNECT_GRACE))) this.stream.end();
      await settlesWithin(ended, CLOSE_TIMEOUT);
    }
    this.#end(new Error('the connection was closed'));
  }

  /** Sends a SUBSCRIBE or UNSUBSCRIBE. On a connection that is closing, it sends nothing and fails when that ends. */
  async #request<T>(what: string, send: () => Promise<T>): Promise<T> {
    this.#pendingRequests++;
    try {
      const response = this.#live ? send() : new Promise<never>(() => {});
      this.#reader.resume();
      return await abortable(response, this.#ended.signal);
    } catch (cause) {
      if (!this.#live) throw toConnectError(this.#settings.url.safe, cause);
      throw toMessagingError(what, cause, (cause as { packet?: { granted?: number[] } }).packet?.granted?.[0]);
    } finally {
      this.#pendingRequests--;
    }
  }

  #createClient(options: IClientOptions): MqttClient {
    this.#client = new mqtt.MqttClient((client) => this.#buildStream(client), options);
    // The client's own packets must not overtake those that wait in the write buffer.
    this.#client.on('packetsend', () => this.writeBuffer.flush());
    this.#client.on('packetreceive', (packet) => {
      if (packet.cmd === 'pubrel' && this.#awaitingPubrel.delete(packet.messageId)) this.#allReleased.check();
      // The 'connect' event is too late for this: a resumed session's messages follow the CONNACK at once.
      if (packet.cmd !== 'connack' || (packet.reasonCode ?? packet.returnCode)) return;
      this.connack = packet;
      this.#live = true;
    });
    this.#client.on('error', (error) => this.#end(error));
    this.#client.on('disconnect', ({ reasonCode = 0 }) => this.#end(toDisconnectError(reasonCode)));
    // After a refused CONNACK, MQTT.js closes before it emits the error. Wait, since that error says more.
    return this.#client.on('close', () =>
      queueMicrotask(() => this.#end(new Error('the broker closed the connection'))),
    );
  }

  /** MQTT.js's stream builder. The socket feeds our reader, which forwards what it does not handle to the client. */
  #buildStream(client: MqttClient): ClientStream {
    this.stream = openTransport(client).on('error', (error) => this.#end(error));
    // With Nagle's algorithm, every round trip takes 40 ms. The WebSocket library turns it off itself.
    (this.stream as Partial<NetSocket>).setNoDelay?.(true);
    this.stream.pipe(this.#reader);
    this.writeBuffer = new WriteBuffer(this.stream);
    return new ClientStream(this.stream).on('error', (error) => this.#end(error));
  }

  /** Returns whether to keep reading. */
  #receive(packet: IPublishPacket): boolean {
    if (this.#live) this.#options.receive(packet);
    // Even when paused, read on while a SUBACK or UNSUBACK is due: it may be behind this packet.
    if (!this.#paused || !this.#live || this.#pendingRequests > 0) return true;
    this.#pingWhilePaused();
    return false;
  }

  #pingWhilePaused(): void {
    const interval = (this.#client.keepalive * 1000) / 2;
    if (this.#pingTimer || interval === 0) return;
    // The timer runs on across short resumes, in which too little is read to reach the client's own PINGRESP.
    pingWithoutWaiting(this.#client);
    this.#pingTimer = setInterval(() => {
      if (this.#live && this.#reader.paused) return pingWithoutWaiting(this.#client);
      clearInterval(this.#pingTimer);
      this.#pingTimer = undefined;
    }, interval);
  }

  #end(cause: unknown): void {
    if (this.#ended.signal.aborted) return;
    const wasLive = this.#live;
    this.#live = false;
    this.#ended.abort(cause);
    clearInterval(this.#pingTimer);
    this.#reader.resume();
    this.#client?.end(true);
    if (wasLive) this.#options.lost(cause);
  }
}
