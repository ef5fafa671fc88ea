import type { Socket } from 'node:net';
import mqtt, { type IClientOptions, type IConnackPacket, type IPublishPacket, type MqttClient } from 'mqtt';
import {
  type ConnectContext,
  deferred,
  MessagingError,
  onAbort,
  quote,
  settlesWithin,
} from '../../src/core/adapter/index.js';
import { WriteBuffer } from '../shared/write-buffer.js';
import { divertInput, pingWithoutWaiting, sendPacket } from './client-internals.js';
import { PacketReader, type PacketSink } from './codec/packet-reader.js';
import { PUBACK, PUBREC, writeAck } from './codec/write-publish.js';
import { connectError, toMessagingError } from './errors.js';
import type { Settings } from './options.js';
import { subscriptionIds } from './packet-ids.js';

export type Qos = 0 | 1 | 2;

/** How long the broker may take to hang up after our DISCONNECT. */
const GOODBYE_TIMEOUT = 2000;
/** How long we leave it to the broker to hang up first. */
const HANG_UP_GRACE = 1000;

export interface ClientConnectionOptions {
  readonly clientId: string;
  /** Resumes the session of this client id, and has it kept this many seconds after the connection ends. */
  readonly expiry?: number | undefined;
  readonly receiveMaximum: number;
  readonly will?: IClientOptions['will'];
  receive(packet: IPublishPacket): void;
  /** Called at most once, and only between a successful `open` and `close`. */
  lost(cause: unknown): void;
}

/** One network connection to the broker. It is never reopened, so a late acknowledgement cannot reach another. */
export class ClientConnection {
  /** Set by `open`. */
  client!: MqttClient;
  connack!: IConnackPacket;
  outflow!: WriteBuffer;
  onAnswer: PacketSink['answer'] | undefined;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #options: ClientConnectionOptions;
  readonly #ending = new AbortController();
  /** The QoS 2 messages between our PUBREC and the broker's PUBREL. */
  readonly #handshakes = new Set<number | undefined>();
  #handshakesDone: (() => void) | undefined;
  #live = false;
  #closed: Promise<void> | undefined;
  #paused = false;
  #awaitedAnswers = 0;
  #inflow: PacketReader | undefined;
  #pinger: NodeJS.Timeout | undefined;

  constructor(settings: Settings, context: ConnectContext, options: ClientConnectionOptions) {
    this.#settings = settings;
    this.#context = context;
    this.#options = options;
  }

  get live(): boolean {
    return this.#live;
  }

  async open(): Promise<void> {
    try {
      const options = await this.#clientOptions();
      this.#ending.signal.throwIfAborted();
      const connected = deferred();
      this.#listen(mqtt.connect(options), connected.resolve);
      onAbort(this.#ending.signal, () => connected.reject(this.#ending.signal.reason));
      await connected.promise;
    } catch (cause) {
      throw connectError(this.#settings.url.safe, cause);
    }
  }

  /** @param retained Whether to start with the retained messages. */
  async subscribe(filter: string, qos: Qos, retained: boolean): Promise<void> {
    const what = `the subscription to ${quote(filter)}`;
    const [grant] = await this.#ask(what, () => this.client.subscribeAsync(filter, { qos, rh: retained ? 0 : 2 }));
    if (qos > 0 && grant?.qos === 0) {
      const text = `The broker granted ${what} only QoS 0, which can lose messages.`;
      throw new MessagingError('UNSUPPORTED', `${text} Accept that with delivery: 'at-most-once'.`);
    }
  }

  async unsubscribe(filter: string): Promise<void> {
    await this.#ask(`to end the subscription to ${quote(filter)}`, () => this.client.unsubscribeAsync(filter));
  }

  acknowledge({ qos, messageId }: Pick<IPublishPacket, 'qos' | 'messageId'>): void {
    if (!this.#live || qos === 0) return;
    if (qos === 2) this.#handshakes.add(messageId);
    writeAck(this.outflow, qos === 1 ? PUBACK : PUBREC, messageId as number);
  }

  /** Stops or resumes reading. It is the only flow control there is for QoS 0 and for version 3.1.1. */
  setPaused(paused: boolean): void {
    this.#paused = paused;
    if (!paused) this.#readOn();
  }

  /** @param forget Ends the session on the broker too. */
  close(forget = false): Promise<void> {
    this.#closed ??= this.#disconnect(forget);
    return this.#closed;
  }

  async #disconnect(forget: boolean): Promise<void> {
    if (this.#live) {
      this.#live = false;
      this.#readOn();
      const gone = new Promise<void>((resolve) => onAbort(this.#ending.signal, resolve));
      if (this.#handshakes.size > 0) {
        const done = new Promise<void>((resolve) => {
          this.#handshakesDone = resolve;
        });
        await settlesWithin(Promise.race([done, gone]), GOODBYE_TIMEOUT);
      }
      // The broker hangs up once it has read this, and with it our last acknowledgements.
      sendPacket(this.client, { cmd: 'disconnect', ...(forget && { properties: { sessionExpiryInterval: 0 } }) });
      // Not ended at once: on seeing the end, Artemis drops the acknowledgements that it has read and not yet applied.
      if (!(await settlesWithin(gone, HANG_UP_GRACE))) this.client.stream.end();
      await settlesWithin(gone, GOODBYE_TIMEOUT);
    }
    this.#end(new Error('the connection was closed'));
  }

  async #ask<T>(what: string, request: () => Promise<T>): Promise<T> {
    const answer = deferred<T>();
    const forget = onAbort(this.#ending.signal, () => answer.reject(this.#ending.signal.reason));
    this.#awaitedAnswers++;
    try {
      if (this.#live) request().then(answer.resolve, answer.reject);
      this.#readOn();
      return await answer.promise;
    } catch (cause) {
      if (!this.#live) throw connectError(this.#settings.url.safe, cause);
      throw toMessagingError(what, cause, (cause as { packet?: { granted?: number[] } }).packet?.granted?.[0]);
    } finally {
      this.#awaitedAnswers--;
      forget();
    }
  }

  #listen(client: MqttClient, connected: () => void): void {
    this.client = client;
    this.outflow = new WriteBuffer(client.stream as Socket);
    // With Nagle's algorithm, every round trip takes 40 ms. The WebSocket library turns it off itself.
    (client.stream as Partial<Socket>).setNoDelay?.(true);
    this.#inflow = new PacketReader(this.#settings.version !== '3.1.1', {
      publish: (packet) => this.#take(packet),
      answer: (kind, packetId, reasonCode) => this.onAnswer?.(kind, packetId, reasonCode),
      other: (bytes, done) => void input.write(bytes, done),
    }).on('error', (error) => this.#end(error));
    const input = divertInput(client, this.#inflow);
    // Its own packets must not overtake those gathered before them.
    client.on('packetsend', () => this.outflow.flush());
    // On the packet itself: a resumed session's messages follow it at once, ahead of the 'connect' event.
    client.on('packetreceive', (packet) => {
      if (packet.cmd !== 'connack' || (packet.reasonCode ?? packet.returnCode)) return;
      this.connack = packet;
      this.#live = true;
    });
    client.on('packetreceive', ({ cmd, messageId }) => {
      if (cmd === 'pubrel' && this.#handshakes.delete(messageId) && this.#handshakes.size === 0)
        this.#handshakesDone?.();
    });
    client.on('connect', connected);
    client.on('error', (error) => this.#end(error));
    client.stream.on('error', (error) => this.#end(error));
    client.on('disconnect', ({ reasonCode = 0 }) => this.#end(new Error(disconnectReason(reasonCode))));
    // A refusal closes the socket before it reports its reason, which is the better one to give.
    client.on('close', () => queueMicrotask(() => this.#end(new Error('the broker closed the connection'))));
  }

  /** Returns whether to read on. */
  #take(packet: IPublishPacket): boolean {
    if (this.#live) this.#options.receive(packet);
    // An answer that we wait for may lie behind this packet.
    if (!this.#paused || !this.#live || this.#awaitedAnswers > 0) return true;
    this.#keepPinging();
    return false;
  }

  #keepPinging(): void {
    const interval = (this.client.keepalive * 1000) / 2;
    if (this.#pinger || interval === 0) return;
    // It outlives single stalls: between them the client reads too little to reach the answers to its own pings.
    pingWithoutWaiting(this.client);
    this.#pinger = setInterval(() => {
      if (this.#live && this.#inflow?.stalled) return pingWithoutWaiting(this.client);
      clearInterval(this.#pinger);
      this.#pinger = undefined;
    }, interval);
  }

  #readOn(): void {
    this.#inflow?.readOn();
  }

  #end(cause: unknown): void {
    if (this.#ending.signal.aborted) return;
    const wasLive = this.#live;
    this.#live = false;
    this.#ending.abort(cause);
    clearInterval(this.#pinger);
    this.#readOn();
    this.client?.end(true);
    if (wasLive) this.#options.lost(cause);
  }

  async #clientOptions(): Promise<IClientOptions> {
    const { url, host, port, protocol, version, native, keepAlive = 30_000 } = this.#settings;
    const { clientId, expiry, receiveMaximum, will } = this.#options;
    const { tls, connectTimeout } = this.#context;
    const { username = native?.username, password = native?.password } = (await this.#context.credentials()) ?? url;
    const { topicAliasMaximum: _unsupported, ...offered } = native?.properties ?? {};
    const webSocket = protocol.startsWith('ws');
    const properties = { ...offered, receiveMaximum, sessionExpiryInterval: expiry ?? 0 };
    return {
      keepalive: Math.ceil(keepAlive / 1000),
      // Its default logger costs time on every packet, even when it is off.
      log: process.env.DEBUG ? undefined : () => {},
      ...native,
      ...(tls as IClientOptions),
      wsOptions: { ...native?.wsOptions, ...tls } as IClientOptions['wsOptions'],
      protocol,
      host: webSocket && host.includes(':') ? `[${host}]` : host,
      port,
      path: url.path,
      protocolVersion: version === '3.1.1' ? 4 : 5,
      clientId,
      // MQTT.js refuses a password without a user name.
      username: username ?? (password === undefined ? undefined : ''),
      password,
      will,
      clean: expiry === undefined,
      properties: version === '3.1.1' ? undefined : properties,
      connectTimeout,
      manualConnect: false,
      messageIdProvider: subscriptionIds(),
      // Otherwise it would replace a timer at every acknowledgement.
      reschedulePings: false,
      // The core reconnects, queues and resubscribes.
      reconnectPeriod: 0,
      queueQoSZero: false,
      resubscribe: false,
    };
  }
}

function disconnectReason(code: number): string {
  const reason = (mqtt.ReasonCodes as Record<number, string>)[code] || `code ${code}`;
  return code === 0x8e ? 'another client connected with the same clientId' : `the broker disconnected (${reason})`;
}
