import { connect as connectTcp, isIP, type Socket as NetSocket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import {
  type ConnectContext,
  type Credentials,
  MessagingError,
  onAbort,
  reasonOf,
} from '../../../src/core/adapter/index.js';
import { SocketError } from '../errors.js';
import type { Settings } from '../options.js';
import {
  type ClientConnection,
  createConnection,
  maxVersion,
  saslSettings,
  type Versions,
} from './client-internals.js';
import { type Address, type Api, type ArgumentsOf, codecFor, type ResponseOf } from './requests.js';

/** Kafka 2.0's. */
const MIN_FETCH_VERSION = 8;
const BEFORE_GREETING: Versions = { 18: { maxVersion: 2 } };

export const addressText = ({ host, port }: Address): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

/** One connection to one broker, which answers its requests one after the other. It never reconnects. */
export class Socket {
  /** Is told when it dies other than by `close`, and whether a request was waiting. */
  onDeath: (error: SocketError, busy: boolean) => void = () => {};
  readonly address: Address;
  readonly #settings: Settings;
  readonly #context: ConnectContext;
  readonly #pending = new Set<(error: SocketError) => void>();
  #client: ClientConnection | undefined;
  #stream: NetSocket | undefined;
  #forgetSignal: (() => void) | undefined;
  #versions = BEFORE_GREETING;
  #death: SocketError | undefined;

  /** Rejects with a `SocketError`, `AUTH` or `UNSUPPORTED`. `signal` closes the socket, now or later. */
  static async open(
    address: Address,
    settings: Settings,
    context: ConnectContext,
    signal: AbortSignal,
  ): Promise<Socket> {
    const socket = new Socket(address, settings, context);
    socket.#forgetSignal = onAbort(signal, () => socket.close());
    try {
      await socket.#await(socket.#greet(), context.connectTimeout);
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

  get alive(): boolean {
    return this.#death === undefined;
  }

  /**
   * Resolves with the response, whatever its error codes. If it rejects, the socket is dead.
   *
   * @param wait How long the broker may hold the request on purpose.
   */
  async call<A extends Api>(api: A, args: ArgumentsOf<A>, wait = 0): Promise<ResponseOf<A>> {
    if (this.#death) throw this.#death;
    const sent = (this.#client as ClientConnection).send(codecFor(this.#versions, api, args));
    const response = sent.catch((cause) => Promise.reject(this.#die(reasonOf(cause), cause)));
    return (await this.#await(response, wait + this.#settings.requestTimeout)) as ResponseOf<A>;
  }

  close(): void {
    this.onDeath = () => {};
    this.#die('the socket was closed');
  }

  async #greet(): Promise<void> {
    const { native, sasl: mechanism } = this.#settings;
    const { clientId, connectTimeout } = this.#context;
    let first = await this.#credentials();
    if (this.#death) return;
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
        socketFactory: ({ onConnect }) => this.#dial(onConnect),
      },
      (cause) => this.#die("it does not speak Kafka's protocol", cause),
    );
    await this.#client.connect().catch((cause) => Promise.reject(this.#die(reasonOf(cause), cause)));
    const { apiVersions } = await this.call('ApiVersions', undefined);
    this.#versions = Object.fromEntries(apiVersions.map((api) => [api.apiKey, api]));
    if (maxVersion(this.#versions, 'Fetch') < MIN_FETCH_VERSION) {
      throw new MessagingError('UNSUPPORTED', `The broker at ${addressText(this.address)} is older than Kafka 2.0.`);
    }
    await this.#client.logIn(this.#versions).catch((cause) => {
      if (this.#death || cause instanceof MessagingError) throw this.#death ?? cause;
      const text = `Cannot log in to ${this.#settings.url.safe}: ${reasonOf(cause)}.`;
      const cure = 'Check the user name, the password and the option "sasl", and that this port uses SASL.';
      throw new MessagingError('AUTH', `${text} ${cure}`, { cause });
    });
  }

  async #credentials(): Promise<Credentials | undefined> {
    const { username, password } = (await this.#context.credentials()) ?? this.#settings.url;
    return username === undefined ? undefined : { username, password: password ?? '' };
  }

  #dial(onConnect: () => void): NetSocket {
    const { host, port } = this.address;
    const { url, native } = this.#settings;
    const secure = url.scheme === 'kafkas' || this.#context.tls !== undefined || native.ssl !== undefined;
    const ssl = secure
      ? { ...(isIP(host) ? {} : { servername: host }), ...native.ssl, ...this.#context.tls }
      : undefined;
    const stream = native.socketFactory
      ? (native.socketFactory({ host, port, ssl, onConnect }) as NetSocket)
      : ssl
        ? connectTls({ ...(ssl as ConnectionOptions), host, port }, onConnect)
        : connectTcp({ host, port }, onConnect);
    this.#stream = stream;
    // Registered before kafkajs's listeners, which would call a lost socket a wrong password.
    stream.on('error', (cause) => this.#die(reasonOf(cause), cause));
    for (const event of ['end', 'close']) stream.on(event, () => this.#die('the broker closed the connection'));
    stream.setNoDelay?.(true);
    return stream;
  }

  /** Follows `work` while the socket lives, and ends the socket if `work` takes too long. */
  #await<T>(work: Promise<T>, timeout: number): Promise<T> {
    return new Promise((resolve, reject) => {
      const expire = (): void => void (this.#pending.has(fail) && this.#die(`no answer came within ${timeout} ms`));
      // If it was our own event loop that stood still, the answer is waiting, and is read before an immediate runs.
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
      if (this.#death) fail(this.#death);
    });
  }

  #die(reason: string, cause?: unknown): SocketError {
    if (this.#death) return this.#death;
    const error = new SocketError(`${reason} (${addressText(this.address)})`, { cause });
    const busy = this.#pending.size > 0;
    this.#death = error;
    this.#forgetSignal?.();
    this.#client?.release();
    // With an error, because only that makes kafkajs clear its connection timer.
    this.#stream?.destroy(error);
    for (const fail of this.#pending) fail(error);
    this.onDeath(error, busy);
    return error;
  }
}
