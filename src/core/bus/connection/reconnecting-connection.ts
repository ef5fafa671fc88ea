import type { Adapter, Capabilities, ConnectContext, Connection, Credentials } from '../../adapter/contract.js';
import { Backoff, STABLE_AFTER } from '../../async/backoff.js';
import { abortable, Condition, onAbort, settlesWithin, sleep } from '../../async/waiting.js';
import { Listeners } from '../../errors/listeners.js';
import { hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';
import { reasonOf } from '../../errors/text.js';
import { randomId } from '../../ids/random-id.js';
import { credentialsRule } from '../option-rules.js';
import type { ConnectOptions, PublishOptions } from '../options.js';
import { noteRepeats } from './repeats.js';

/** Something that must be set up again on each new connection. */
export interface ConnectionListener {
  /** Resolves when it has tried. It never rejects. */
  attach(connection: Connection): Promise<void>;
  /** Returns how many messages the loss will repeat. */
  detach(error: MessagingError): number;
}

export type ConnectionChange =
  | { readonly state: 'connected'; readonly connection: Connection }
  | { readonly state: 'reconnecting' | 'failed'; readonly error: MessagingError };

/** How long a new subscription or declaration waits for the broker. Joining a Kafka group can take most of it. */
export const SETUP_TIMEOUT = 90_000;
/** How long an adapter may take to stop or close a consumer or a connection. */
export const RELEASE_TIMEOUT = 5000;

/** Used before the first connection. What waits in an outbox is checked again against the real ones. */
const ASSUMED: Capabilities = {
  headers: true,
  confirms: true,
  groups: true,
  durableGroups: true,
  failover: true,
  exclusive: true,
  replay: true,
  retain: true,
  ttl: true,
  requests: true,
  noResponder: true,
  dotSeparator: false,
  deliveryCounts: true,
};

/** Keeps a connection to the broker: makes the first, and replaces each that is lost. */
export class ReconnectingConnection {
  readonly adapter: Adapter;
  readonly clientId: string;
  readonly backoff: Backoff;
  readonly maxMessageBytes: number;
  readonly listeners = new Set<ConnectionListener>();
  /** `'connected'` comes only once the listeners are attached, so that waiting publishes reach them. */
  readonly changes: Listeners<ConnectionChange>;
  /** Those of the latest connection. */
  capabilities = ASSUMED;
  current: Connection | undefined;
  readonly #options: ConnectOptions;
  readonly #connectTimeout: number;
  readonly #reporter: Reporter;
  readonly #closing = new AbortController();
  readonly #usable = new Condition(() => this.current !== undefined || this.#closing.signal.aborted);
  #connectedAt = 0;
  #failures = 0;
  #released: Promise<unknown> = Promise.resolve();

  constructor(adapter: Adapter, options: ConnectOptions, reporter: Reporter) {
    this.adapter = adapter;
    this.clientId = options.clientId ?? `pb${randomId()}`;
    this.maxMessageBytes = options.maxMessageBytes ?? 16 * 1024 * 1024;
    this.backoff = new Backoff(typeof options.reconnect === 'object' ? options.reconnect : {}, {
      attempts: options.reconnect === false ? 0 : Number.POSITIVE_INFINITY,
      maxDelay: 5000,
    });
    this.changes = new Listeners((thrown) => reporter.listenerThrew(thrown));
    this.#options = options;
    this.#connectTimeout = options.connectTimeout ?? 10_000;
    this.#reporter = reporter;
  }

  /** Whether there has ever been a connection. Until then, the capabilities are only assumed. */
  get hasConnected(): boolean {
    return this.capabilities !== ASSUMED;
  }

  /** Makes the first connection, in one attempt. With `waitInBackground`, an unreachable broker is no failure. */
  async open(waitInBackground: boolean): Promise<void> {
    try {
      await this.#restore(await this.#connect());
    } catch (error) {
      if (!waitInBackground || this.backoff.attempts === 0 || !hasCode(error, 'CONNECTION')) throw error;
      this.#reporter.log('warn', `${error.message} Publishes wait in the outbox meanwhile.`);
      this.changes.emit({ state: 'reconnecting', error });
      void this.#reconnect(error);
    }
  }

  /** Throws `UNSUPPORTED` unless the broker has the capability. */
  require(capability: keyof Capabilities, feature: string, hint = 'Leave it out, or use another broker'): void {
    if (this.capabilities[capability]) return;
    const { name, url } = this.adapter;
    throw new MessagingError('UNSUPPORTED', `${name} at ${url} does not support ${feature}. ${hint}.`);
  }

  /** Throws `UNSUPPORTED` for options of a publish that the broker lacks. */
  requireForPublish({ retain, ttl, delivery }: PublishOptions): void {
    if (retain) this.require('retain', 'the option "retain"');
    if (ttl !== undefined) this.require('ttl', 'the option "ttl"');
    if (delivery === 'at-least-once') this.require('confirms', 'at-least-once delivery');
  }

  /** Only a bus with an outbox starts without a connection, and so without the broker's capabilities. */
  async awaitFirstConnection(signal?: AbortSignal): Promise<void> {
    if (!this.hasConnected) await this.withConnection(async () => {}, signal);
  }

  /** As `retryOnReconnect`, but for at most `SETUP_TIMEOUT`. */
  async withConnection(work: (connection: Connection) => Promise<void>, signal?: AbortSignal): Promise<void> {
    const limit = new AbortController();
    const text = `${this.adapter.url} did not answer within ${SETUP_TIMEOUT} ms. Check that the broker is running.`;
    const timer = setTimeout(() => limit.abort(new MessagingError('TIMEOUT', text)), SETUP_TIMEOUT);
    const removeListener = signal && onAbort(signal, () => limit.abort(signal.reason));
    try {
      await this.retryOnReconnect(work, limit.signal);
    } finally {
      clearTimeout(timer);
      removeListener?.();
    }
  }

  /** Runs `work` on the connection, and again on the next one if the connection fails it. */
  async retryOnReconnect(work: (connection: Connection) => Promise<void>, signal: AbortSignal): Promise<void> {
    for (let failures = 1; ; failures++) {
      await abortable(this.#usable.wait(), signal);
      this.#closing.signal.throwIfAborted();
      const connection = this.current;
      try {
        if (connection) return await abortable(abortable(work(connection), this.#closing.signal), signal);
      } catch (error) {
        if (signal.aborted || (this.current === connection && !hasCode(error, 'CONNECTION'))) throw error;
      }
      await sleep(this.backoff.jittered(failures), this.#closing.signal);
    }
  }

  /** Gives up on `connection`, unless that has happened already. */
  markLost(connection: Connection, cause: unknown): void {
    if (connection !== this.current) return;
    const error = wrapError(`Lost the connection to ${this.adapter.url}`, cause, 'CONNECTION');
    this.#release(connection);
    const repeats = [...this.listeners].reduce((sum, listener) => sum + listener.detach(error), 0);
    if (performance.now() - this.#connectedAt > STABLE_AFTER) this.#failures = 0;
    this.#reporter.report(noteRepeats(this.#reporter, error, repeats));
    if (this.backoff.attempts > 0) this.changes.emit({ state: 'reconnecting', error });
    void this.#reconnect(error);
  }

  async close(reason: MessagingError): Promise<void> {
    this.#closing.abort(reason);
    if (this.current) this.#release(this.current);
    this.#usable.check();
    await this.#released;
  }

  #release(connection: Connection): void {
    this.current = undefined;
    this.#released = settlesWithin(connection.close(), RELEASE_TIMEOUT);
  }

  async #reconnect(loss: MessagingError): Promise<void> {
    const { signal } = this.#closing;
    let latest = loss;
    for (let attempt = 0; attempt < this.backoff.attempts; attempt++) {
      await Promise.all([this.#released, sleep(this.backoff.jittered(++this.#failures), signal)]);
      if (signal.aborted) return;
      try {
        await this.#restore(await this.#connect());
        return;
      } catch (error) {
        if (signal.aborted) return;
        // The outage was reported as it began. Report again only when the kind of failure changes.
        if ((error as MessagingError).code !== latest.code) this.#reporter.report(error as MessagingError);
        else this.#reporter.log('debug', reasonOf(error));
        latest = error as MessagingError;
      }
    }
    const text = `The bus gave up on ${this.adapter.url} and closed; "reconnect" sets how long it tries. ${latest.message}`;
    this.changes.emit({ state: 'failed', error: new MessagingError('CONNECTION', text, { cause: latest }) });
  }

  async #restore(connection: Connection): Promise<void> {
    if (connection !== this.current) return;
    const attached = Promise.all([...this.listeners].map((listener) => listener.attach(connection)));
    this.#usable.check();
    // One subscription that is slow to be restored must not hold back every publish for ever.
    await settlesWithin(abortable(attached, this.#closing.signal), this.#connectTimeout);
    if (connection === this.current) this.changes.emit({ state: 'connected', connection });
  }

  async #connect(): Promise<Connection> {
    const attempt = new AbortController();
    const timer = setTimeout(
      () => attempt.abort(new Error(`no answer came within ${this.#connectTimeout} ms`)),
      this.#connectTimeout,
    );
    const removeListener = onAbort(this.#closing.signal, () => attempt.abort(this.#closing.signal.reason));
    let connection: Connection | undefined;
    const lost = (cause: unknown): void => (connection ? this.markLost(connection, cause) : attempt.abort(cause));
    const pending = (async () => this.adapter.connect(this.#context(attempt.signal, lost)))();
    try {
      const opened = await abortable(pending, attempt.signal);
      attempt.signal.throwIfAborted();
      connection = opened;
    } catch (cause) {
      pending.then((late) => late.close()).catch(() => {});
      if (cause instanceof MessagingError) throw cause;
      const hint = 'Check the address, and that the broker is running';
      throw wrapError(`Cannot connect to ${this.adapter.url}`, cause, 'CONNECTION', hint);
    } finally {
      clearTimeout(timer);
      removeListener();
    }
    this.current = connection;
    this.capabilities = connection.capabilities;
    this.#connectedAt = performance.now();
    return connection;
  }

  #context(signal: AbortSignal, lost: (cause: unknown) => void): ConnectContext {
    return {
      clientId: this.clientId,
      stableClientId: this.#options.clientId !== undefined,
      tls: this.#options.tls,
      maxMessageBytes: this.maxMessageBytes,
      connectTimeout: this.#connectTimeout,
      signal,
      credentials: () => this.#credentials(),
      lost,
      report: (error, details) => this.#reporter.report(error, { ...details, key: details?.key ?? error.message }),
      warn: (text, details) => this.#reporter.warn(text, details),
    };
  }

  async #credentials(): Promise<Credentials | undefined> {
    const { credentials } = this.#options;
    if (typeof credentials !== 'function') return credentials;
    try {
      const fresh = await credentials();
      if (!credentialsRule.accepts(fresh)) throw new TypeError('it must return { username, password }');
      return fresh;
    } catch (cause) {
      throw wrapError(`The credentials function for ${this.adapter.url} failed`, cause, 'AUTH');
    }
  }
}
