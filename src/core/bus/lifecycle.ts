import { deferred, settlesWithin } from '../async/waiting.js';
import { Listeners } from '../errors/listeners.js';
import { MessagingError } from '../errors/messaging-error.js';
import type { BusState } from './bus.js';
import { type ConnectionChange, RELEASE_TIMEOUT } from './connection/reconnecting-connection.js';
import type { BusContext } from './context.js';
import type { OutboxForwarder } from './outbox/forwarder.js';
import type { PublishPipeline } from './publish/pipeline.js';
import type { Requester } from './request/requester.js';
import type { ConsumerRunner } from './subscribe/consumer-runner.js';

/** Keeps the state of a bus, and closes its parts in an order that lets work in flight finish. */
export class Lifecycle {
  state: BusState = 'connected';
  readonly stateListeners: Listeners<BusState>;
  /** Those of the open subscriptions and responders. */
  readonly runners = new Set<ConsumerRunner>();
  readonly #context: BusContext;
  readonly #pipeline: PublishPipeline;
  readonly #requester: Requester;
  readonly #forwarder: OutboxForwarder | undefined;
  readonly #timedOut = deferred();
  readonly #closed = deferred();
  #closeReason: MessagingError | undefined;

  constructor(
    context: BusContext,
    pipeline: PublishPipeline,
    requester: Requester,
    forwarder: OutboxForwarder | undefined,
  ) {
    this.#context = context;
    this.#pipeline = pipeline;
    this.#requester = requester;
    this.#forwarder = forwarder;
    this.stateListeners = new Listeners((thrown) => context.reporter.listenerThrew(thrown));
    context.connection.changes.add((change) => this.#onConnectionChange(change));
  }

  get closing(): boolean {
    return this.#closeReason !== undefined;
  }

  /** Makes `status()` list the runner and `close()` drain it. Throws if the bus is closing. */
  add(runner: ConsumerRunner): ConsumerRunner {
    this.checkOpen();
    this.runners.add(runner);
    runner.closed.then(() => this.runners.delete(runner));
    return runner;
  }

  checkOpen(): void {
    if (this.#closeReason) throw this.#closeReason;
  }

  /** As `checkOpen`, except that a handler that is still running while the bus drains may publish and request. */
  checkSending(): void {
    if (!this.#closeReason) return;
    for (const { busy } of [...this.runners, ...this.#context.drainables]) if (busy) return;
    throw this.#closeReason;
  }

  /** A second call may bring the deadline forward. */
  async close(reason: MessagingError, timeout: number): Promise<void> {
    const first = !this.#closeReason;
    this.#closeReason ??= reason;
    const runners = [...this.runners];
    for (const runner of runners) void runner.close(true, timeout);
    const timer = setTimeout(this.#timedOut.resolve, timeout);
    if (first) void this.#shutDown(runners, reason);
    await this.#closed.promise;
    clearTimeout(timer);
  }

  async #shutDown(runners: readonly ConsumerRunner[], reason: MessagingError): Promise<void> {
    const { sendQueue, connection, inboxes, drainables } = this.#context;
    const untilTimeout = (work: Promise<unknown>): Promise<unknown> => Promise.race([work, this.#timedOut.promise]);
    this.#setState('closing');
    await Promise.all(runners.map((runner) => runner.closed));
    await untilTimeout(Promise.all([...drainables].map((work) => work.drained())));
    await untilTimeout(this.#requester.idle.wait());
    this.#requester.failAll(reason);
    await untilTimeout(this.#pipeline.idle.wait());
    if (this.#forwarder) {
      await untilTimeout(this.#forwarder.drained());
      await settlesWithin(this.#forwarder.close(reason), RELEASE_TIMEOUT);
    }
    await untilTimeout(sendQueue.empty.wait());
    sendQueue.close(reason);
    await untilTimeout(inboxes.close());
    await connection.close(reason);
    this.#context.reporter.flush();
    this.#setState('closed');
    this.#closed.resolve();
  }

  #onConnectionChange(change: ConnectionChange): void {
    if (change.state === 'failed') {
      const { error } = change;
      this.#context.reporter.report(error);
      this.#requester.failAll(error);
      this.#context.sendQueue.close(error);
      void this.close(new MessagingError('CLOSED', error.message, { cause: error }), 0);
    } else if (!this.#closeReason) {
      if (change.state === 'connected' && this.state === 'reconnecting') this.#context.counters.reconnects++;
      this.#setState(change.state);
    }
  }

  #setState(state: BusState): void {
    if (state === this.state) return;
    this.state = state;
    this.stateListeners.emit(state);
  }
}
