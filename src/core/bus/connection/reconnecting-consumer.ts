import type { Connection, Consumer, ConsumerSpec, Delivery } from '../../adapter/contract.js';
import { STABLE_AFTER } from '../../async/backoff.js';
import { abortable, Condition, settlesWithin } from '../../async/waiting.js';
import { codeOf, hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';
import { quote, reasonOf } from '../../errors/text.js';
import type { ConnectionListener, ReconnectingConnection } from './reconnecting-connection.js';
import { RELEASE_TIMEOUT, SETUP_TIMEOUT } from './reconnecting-connection.js';
import { noteRepeats } from './repeats.js';

export interface ConsumerHost {
  readonly connection: ReconnectingConnection;
  readonly reporter: Reporter;
}

export interface DeliverySink {
  deliver(delivery: Delivery): void;
  /**
   * The consumer has gone, and its deliveries can no longer be settled. Another will follow. It may return how many of
   * them will be repeated although they have reached a handler.
   */
  interrupted?(error: MessagingError): unknown;
}

export type PartialSpec = Pick<ConsumerSpec, 'role' | 'pattern'> & Partial<ConsumerSpec>;

/** Fills in the settings that are left out. */
export function consumerSpec(spec: PartialSpec): ConsumerSpec {
  return { exclusive: false, from: 'latest', prefetch: 1000, acknowledge: true, memo: {}, ...spec };
}

/** One call of the adapter's `consume`, and what came of it. */
interface Attempt {
  consumer?: Consumer;
  since?: number;
}

/** A consumer that is restored when it, or the connection, is lost. */
export class ReconnectingConsumer implements ConnectionListener {
  readonly spec: ConsumerSpec;
  readonly #connection: ReconnectingConnection;
  readonly #reporter: Reporter;
  readonly #sink: DeliverySink;
  readonly #activeOrEnded = new Condition(() => this.active || this.#ended !== undefined);
  #attempt: Attempt | undefined;
  #everActive = false;
  #stopped = false;
  #failures = 0;
  #latestFailure: unknown;
  #retry: ReturnType<typeof setTimeout> | undefined;
  #ended: { reason: unknown } | undefined;

  constructor({ connection, reporter }: ConsumerHost, spec: ConsumerSpec, sink: DeliverySink) {
    this.spec = spec;
    this.#connection = connection;
    this.#reporter = reporter;
    this.#sink = sink;
  }

  get active(): boolean {
    return this.#attempt?.consumer !== undefined;
  }

  /** Resolves when the first consumer runs. If it rejects, this is closed. */
  async open(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    this.#connection.listeners.add(this);
    if (this.#connection.current) void this.attach(this.#connection.current);
    const timer = setTimeout(() => this.#end(this.#timedOut()), SETUP_TIMEOUT);
    try {
      await (signal ? abortable(this.ready(), signal) : this.ready());
    } catch (error) {
      void this.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Resolves when a consumer runs, and rejects if none ever will. */
  async ready(): Promise<void> {
    await this.#activeOrEnded.wait();
    if (this.#ended) throw this.#ended.reason;
  }

  async attach(connection: Connection): Promise<void> {
    if (this.#attempt || this.#ended) return;
    const attempt: Attempt = {};
    this.#attempt = attempt;
    let lost = false;
    const fail = (cause: unknown, retriable: boolean): void => {
      lost = true;
      if (attempt === this.#attempt) this.#fail(connection, cause, retriable);
    };
    try {
      const consumer = await connection.consume(this.spec, {
        deliver: (delivery) => {
          if (attempt === this.#attempt) this.#sink.deliver(delivery);
        },
        lost: (cause) => fail(cause, true),
      });
      if (lost || connection !== this.#connection.current) return;
      if (this.#ended) return await consumer.stop(false).finally(() => consumer.close());
      attempt.consumer = consumer;
      attempt.since = performance.now();
      this.#everActive = true;
      this.#activeOrEnded.check();
    } catch (cause) {
      fail(cause, this.#everActive || hasCode(cause, 'CONNECTION'));
    }
  }

  detach(error: MessagingError): number {
    clearTimeout(this.#retry);
    this.#attempt = undefined;
    this.#failures = 0;
    return this.#interrupt(error);
  }

  /** Resolves when no more deliveries will come. It never rejects. */
  async stop(drain: boolean): Promise<void> {
    this.#stopped = true;
    this.#end(new MessagingError('CLOSED', `The subscription to ${quote(this.spec.pattern)} was closed.`));
    await this.#attempt?.consumer?.stop(drain).catch((cause) => this.#reporter.log('debug', reasonOf(cause)));
  }

  /** Stops, unless `stop` was called, and leaves the broker. It never rejects. */
  async close(): Promise<void> {
    if (!this.#stopped) await settlesWithin(this.stop(false), RELEASE_TIMEOUT);
    const consumer = this.#attempt?.consumer;
    this.#attempt = undefined;
    this.#connection.listeners.delete(this);
    if (consumer) await settlesWithin(consumer.close(), RELEASE_TIMEOUT);
  }

  #interrupt(error: MessagingError): number {
    const repeats = this.#sink.interrupted?.(error);
    return typeof repeats === 'number' ? repeats : 0;
  }

  #end(reason: unknown): void {
    clearTimeout(this.#retry);
    this.#ended ??= { reason };
    this.#activeOrEnded.check();
  }

  #fail(connection: Connection, cause: unknown, retriable: boolean): void {
    const since = this.#attempt?.since;
    if (since !== undefined && performance.now() - since > STABLE_AFTER) this.#failures = 0;
    this.#attempt = undefined;
    this.#latestFailure = cause;
    const code = codeOf(cause, retriable ? 'CONNECTION' : 'REJECTED');
    const text = `The subscription to ${quote(this.spec.pattern)} at ${this.#connection.adapter.url} failed`;
    const loss = wrapError(text, cause, code, retriable ? 'It will be restored' : undefined);
    const error = noteRepeats(this.#reporter, loss, this.#interrupt(loss));
    if (!retriable || this.#ended) {
      this.#end(cause instanceof MessagingError ? cause : error);
      return;
    }
    // Reported after the delay: if the whole connection is lost meanwhile, the report of that is enough.
    this.#retry = setTimeout(
      () => {
        this.#reporter.report(error);
        if (connection === this.#connection.current) void this.attach(connection);
      },
      this.#connection.backoff.jittered(++this.#failures),
    );
  }

  #timedOut(): MessagingError {
    const text = `Could not subscribe to ${quote(this.spec.pattern)} at ${this.#connection.adapter.url} within ${SETUP_TIMEOUT} ms.`;
    return new MessagingError('TIMEOUT', `${text} Check that the broker is running.`, { cause: this.#latestFailure });
  }
}
