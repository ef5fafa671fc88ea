import type { Socket as NetSocket } from 'node:net';
import type { ConnectContext, Credentials } from '../../../src/core/adapter/index.js';
import { MessagingError, onAbort, reasonOf } from '../../../src/core/adapter/index.js';
import { asMessagingError } from '../../shared/errors.js';
import type { Address } from '../../shared/network.js';
import { openStream, withServerName } from '../../shared/network.js';
import { SocketError } from '../errors.js';
import type { Settings } from '../options.js';
import { createConnection, type KafkaJsClient, maxVersion, saslSettings, type Versions } from './client-internals.js';
import { type Api, type ArgumentsOf, codecFor, type ResponseOf } from './requests.js';

/** The version of Fetch that came with Kafka 2.0. */
const MIN_FETCH_VERSION = 8;
const INITIAL_VERSIONS: Versions = { 18: { maxVersion: 2 } };

export const addressText = ({ host, port }: Address): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

/** One connection to one broker, which answers its requests one after the other. It never reconnects. */
export class Socket {
  /** Called when the socket ends other than by `close`. `busy` says whether a request was waiting. */
  onDisconnect: (error: SocketError, busy: boolean) => void = () => {};
  readonly address: Address;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #pending = new Set<(error: SocketError) => void>();
  #client: KafkaJsClient | undefined;
  #stream: NetSocket | undefined;
  #removeAbortListener: (() => void) | undefined;
  #versions = INITIAL_VERSIONS;
  #closeError: SocketError | undefined;

  /** Rejects with a `SocketError`, `AUTH` or `UNSUPPORTED`. `signal` closes the socket, now or later. */
  static async open(
    address: Address,
    settings: Settings,
    context: ConnectContext,
    signal: AbortSignal,
  ): Promise<Socket> {
    const socket = new Socket(address, settings, context);
    socket.#removeAbortListener = onAbort(signal, () => socket.close());
    try {
      await socket.#withTimeout(socket.#handshake(), context.connectTimeout);
      return socket;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  private constructor(address: Address, settings: Settings, context: ConnectContext) {
    this.address = address;
    this.#settings = settings;
    this.#context = context;
  }

  get live(): boolean {
    return this.#closeError === undefined;
  }

  /**
   * Resolves with the response, whatever its error codes. If it rejects, the socket is closed.
   *
   * @param wait How long the broker may delay its response on purpose, on top of `requestTimeout`.
   */
  async call<A extends Api>(api: A, args: ArgumentsOf<A>, wait = 0): Promise<ResponseOf<A>> {
    if (this.#closeError) throw this.#closeError;
    const sent = (this.#client as KafkaJsClient).send(codecFor(this.#versions, api, args));
    const response = sent.catch((cause) => Promise.reject(this.#end(reasonOf(cause), cause)));
    return (await this.#withTimeout(response, wait + this.#settings.requestTimeout)) as ResponseOf<A>;
  }

  close(): void {
    this.onDisconnect = () => {};
    this.#end('the socket was closed');
  }

  async #handshake(): Promise<void> {
    const { native, sasl: mechanism } = this.#settings;
    const { clientId, connectTimeout } = this.#context;
    let first = await this.#credentials();
    if (this.#closeError) return;
    const credentials = async (): Promise<Credentials | undefined> => {
      const current = first ?? (await this.#credentials());
      first = undefined;
      return current;
    };
    this.#client = createConnection(
      {
        host: this.address.host,
        port: this.address.port,
        clientId,
        connectionTimeout: connectTimeout,
        sasl: native.sasl ? { ...native.sasl } : first && saslSettings(mechanism, credentials),
        reauthenticationThreshold: native.reauthenticationThreshold,
        socketFactory: ({ onConnect }) => this.#openStream(onConnect),
      },
      (cause) => this.#end("it does not speak Kafka's protocol", cause),
    );
    await this.#client.connect().catch((cause) => Promise.reject(this.#end(reasonOf(cause), cause)));
    const { apiVersions } = await this.call('ApiVersions', undefined);
    this.#versions = Object.fromEntries(apiVersions.map((api) => [api.apiKey, api]));
    if (maxVersion(this.#versions, 'Fetch') < MIN_FETCH_VERSION) {
      throw new MessagingError('UNSUPPORTED', `The broker at ${addressText(this.address)} is older than Kafka 2.0.`);
    }
    await this.#client.logIn(this.#versions).catch((cause) => {
      const hint = 'Check the user name, the password and the option "sasl", and that this port uses SASL';
      throw this.#closeError ?? asMessagingError(`Cannot log in to ${this.#settings.url.safe}`, cause, ['AUTH', hint]);
    });
  }

  async #credentials(): Promise<Credentials | undefined> {
    const { username, password } = (await this.#context.credentials()) ?? this.#settings.url;
    return username === undefined ? undefined : { username, password: password ?? '' };
  }

  #openStream(onConnect: () => void): NetSocket {
    const { host, port } = this.address;
    const { url, native } = this.#settings;
    const secure = url.scheme === 'kafkas' || this.#context.tls !== undefined || native.ssl !== undefined;
    const ssl = secure ? withServerName(host, { ...native.ssl, ...this.#context.tls }) : undefined;
    const stream = native.socketFactory
      ? (native.socketFactory({ host, port, ssl, onConnect }) as NetSocket)
      : openStream(this.address, ssl, onConnect);
    this.#stream = stream;
    // Registered before kafkajs's listeners, which would report a socket lost during login as a wrong password.
    stream.on('error', (cause) => this.#end(reasonOf(cause), cause));
    for (const event of ['end', 'close']) stream.on(event, () => this.#end('the broker closed the connection'));
    stream.setNoDelay?.(true);
    return stream;
  }

  /** Settles as `work` does, but rejects if the socket closes first. Closes the socket after `timeout`. */
  #withTimeout<T>(work: Promise<T>, timeout: number): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = (): void => void (this.#pending.has(fail) && this.#end(`no answer came within ${timeout} ms`));
      // If our own event loop was blocked, the response has already arrived, and is read before an immediate runs.
      const timer = setTimeout(() => setImmediate(expire), Math.min(timeout, 2 ** 31 - 1));
      const finish = (): void => {
        clearTimeout(timer);
        this.#pending.delete(fail);
      };
      const fail = (error: unknown): void => {
        finish();
        reject(error);
      };
      this.#pending.add(fail);
      work.then((value) => {
        finish();
        resolve(value);
      }, fail);
      if (this.#closeError) fail(this.#closeError);
    });
  }

  #end(reason: string, cause?: unknown): SocketError {
    if (this.#closeError) return this.#closeError;
    const error = new SocketError(`${reason} (${addressText(this.address)})`, { cause });
    const busy = this.#pending.size > 0;
    this.#closeError = error;
    this.#removeAbortListener?.();
    this.#client?.release();
    // Destroyed with an error, because only that makes kafkajs clear its connection timer.
    this.#stream?.destroy(error);
    for (const fail of this.#pending) fail(error);
    this.onDisconnect(error, busy);
    return error;
  }
}
