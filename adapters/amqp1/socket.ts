import type { Socket as NetSocket } from 'node:net';
import type { Connection, ConnectionOptions, EventContext, Session } from 'rhea';
import type { ConnectContext, Credentials } from '../../src/core/adapter/index.js';
import { abortable, deferred, MessagingError, reasonOf, settlesWithin } from '../../src/core/adapter/index.js';
import { corkUntil } from '../shared/cork.js';
import { type Host, openStream, withServerName } from '../shared/network.js';
import { ignoreLateFlows, type Rhea } from './client-internals.js';
import { BrokerError } from './errors.js';
import type { Settings } from './options.js';

const CLOSE_TIMEOUT = 1000;

/** One AMQP connection to one host. However it ends, `ended` aborts. */
export class Socket {
  readonly rhea: Rhea;
  /** Why it ended, once it has. */
  cause: unknown;
  readonly #ended = new AbortController();
  readonly #connection: Connection;
  readonly #closed = deferred();
  #stream!: NetSocket;

  constructor(
    rhea: Rhea,
    { url, keepAlive, native }: Settings,
    { host, port }: Host,
    context: ConnectContext,
    credentials: Credentials,
  ) {
    this.rhea = rhea;
    const secure = url.scheme === 'amqp1s';
    const address = { host, port: port ?? (secure ? 5671 : 5672) };
    const connect = (_port: number, _host: string, _options: unknown, ready: () => void): NetSocket => {
      this.#stream = openStream(address, secure ? withServerName(host, context.tls) : undefined, ready);
      return this.#stream.setNoDelay(true);
    };
    const container = rhea.create_container({ id: context.clientId });
    // Errors that no link, session or connection listens for end up here, and would otherwise be thrown.
    container.on('error', (error) => this.#end(new BrokerError(error, reasonOf(error))));
    this.#connection = container.connect({
      hostname: host,
      sasl_mechanisms: saslMechanisms(credentials, secure && context.tls?.cert !== undefined),
      ...native,
      host,
      idle_time_out: keepAlive || undefined,
      reconnect: false,
      connection_details: () => ({ ...address, connect }),
    } as unknown as ConnectionOptions);
    ignoreLateFlows(this.#connection);
    this.#connection.on('connection_close', ({ error }: EventContext) =>
      this.#end(new BrokerError(error, 'the broker closed the connection')),
    );
    this.#connection.on('protocol_error', (error) => this.#end(new Error(reasonOf(error))));
    this.#connection.on('disconnected', ({ error }: EventContext) =>
      this.#end(error ?? new Error('the broker hung up or fell silent')),
    );
    this.#stream.on('close', () => {
      this.#end(new Error('the socket closed'));
      this.#closed.resolve();
    });
  }

  /** Aborts with a `CONNECTION` error when the connection ends, for whatever reason. */
  get ended(): AbortSignal {
    return this.#ended.signal;
  }

  /** By the broker's name for itself, once the connection is open. */
  get isArtemis(): boolean {
    return /artemis/i.test(String(this.#connection.properties?.product));
  }

  /** Settles as `work` does, or rejects if the connection ends first. */
  untilEnded<T>(work: Promise<T>): Promise<T> {
    return abortable(work, this.ended);
  }

  beginSession(): Session {
    this.ended.throwIfAborted();
    const session = this.#connection.create_session();
    session.begin();
    return session;
  }

  /** Coalesces the frames of this event-loop tick into one write. rhea would write each separately. */
  cork(): void {
    corkUntil(this.#stream, setImmediate);
  }

  async close(): Promise<void> {
    if (!this.ended.aborted && this.#connection.is_open()) {
      this.#connection.close();
      await settlesWithin(this.#closed.promise, CLOSE_TIMEOUT);
    }
    this.#end(new Error('it was closed'));
  }

  #end(cause: unknown): void {
    if (this.ended.aborted) return;
    this.cause = cause;
    this.#ended.abort(new MessagingError('CONNECTION', `The connection ended: ${reasonOf(cause)}.`, { cause }));
    this.#stream.destroy();
    // rhea stops its heartbeat timers only on a socket error, and may start them again until this tick is over.
    // The empty listener is needed because rhea removes every listener when it drops the socket itself.
    setImmediate(() => this.#stream.on('error', () => {}).emit('error', cause));
  }
}

/** The SASL mechanisms to offer, each of one step. With a user name, there is no fallback to ANONYMOUS. */
function saslMechanisms({ username, password = '' }: Credentials, hasCertificate: boolean): Record<string, unknown> {
  const respondingWith = (text: string) => ({
    start: (respond: (error: undefined, response: Buffer) => void) => respond(undefined, Buffer.from(text)),
  });
  if (username !== undefined) return { PLAIN: respondingWith(`\0${username}\0${password}`) };
  return { ANONYMOUS: respondingWith('anonymous'), ...(hasCertificate && { EXTERNAL: respondingWith('') }) };
}
