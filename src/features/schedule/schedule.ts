import { Condition, deferred, onAbort } from '../../core/async/waiting.js';
import { MessagingError, wrapError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { type BusExtension, CLOSE_TIMEOUT, type CloseOptions, closable, type Drainable } from '../../core/extension.js';
import { fingerprint } from '../../core/ids/fingerprint.js';
import { Election } from './election.js';
import { checkSchedule, invalid, type ScheduleOptions } from './options.js';
import { type Host, type Target, targetOf } from './target.js';
import { MAX_MISSED, Ticker } from './ticker.js';

/** A running schedule. It closes by itself after its last run, and with its bus or EventAdmin. */
export interface Schedule extends AsyncDisposable {
  /** The coming tick; `undefined` when there is none. */
  readonly next: Date | undefined;
  /** Resolves when it has closed, whoever closed it. */
  readonly closed: Promise<void>;
  /** Takes no more ticks, and waits up to `timeout` (10 s) for runs. From inside one, call it without awaiting it. */
  close(options?: CloseOptions): Promise<void>;
}

/** How many runs may overlap, so that a stuck target cannot fill the memory. */
const MAX_RUNS = 1000;

/**
 * Publishes on a bus, sends an event or calls a function at set times. A run that fails is reported to the host's
 * `'error'` listeners, and the schedule goes on.
 *
 * @example
 * await schedule(bus, { cron: '0 15 10 ? * MON-FRI', channel: 'reports/daily', runOn: 'one' });
 * await schedule(events, { every: 60_000, channel: 'cache/expire' });
 * await schedule(() => remind(), { at: new Date('2040-01-01T09:00:00Z') });
 */
export async function schedule(target: Host, options: ScheduleOptions): Promise<Schedule> {
  checkSchedule(options);
  options.signal?.throwIfAborted();
  const runner = new ScheduleRunner(targetOf(target, options), await Ticker.of(options), options);
  await runner.start(options.signal);
  return {
    get next() {
      return runner.next;
    },
    closed: runner.drained(),
    ...closable((closeOptions) => runner.close(closeOptions?.timeout)),
  };
}

/** The `runOn: 'one'` schedules of each bus. */
const elected = new WeakMap<BusExtension, Set<ScheduleRunner>>();

class ScheduleRunner implements Drainable {
  readonly #target: Target;
  readonly #ticker: Ticker;
  readonly #overlap: boolean;
  readonly #label: string;
  readonly #cluster: { id: string; election: Election } | undefined;
  readonly #closing = new AbortController();
  readonly #timedOut = deferred();
  readonly #closed = deferred();
  readonly #idle = new Condition(() => this.#running === 0);
  readonly #removers: (() => void)[] = [];
  #running = 0;
  #lastTick: number | undefined;

  constructor(target: Target, ticker: Ticker, options: ScheduleOptions) {
    const { name, cron, timeZone, every, at, overlap = true, runOn } = options;
    const { extension, channel } = target;
    this.#target = target;
    this.#ticker = ticker;
    this.#overlap = overlap;
    this.#label = quote(name ?? channel ?? cron ?? at?.toISOString() ?? `every ${every} ms`);
    if (runOn !== 'one') return;
    if (!extension) {
      const text = 'runOn: \'one\' needs a broker to pick the node. Schedule on a bus, with "run" for local work.';
      throw new MessagingError('UNSUPPORTED', text);
    }
    if ((name ?? channel) === undefined) {
      throw invalid('With "run", runOn: \'one\' needs a "name", which is the same on every node.');
    }
    // The brokers know a schedule by this, so a change would let old and new nodes both run it.
    const id = fingerprint(JSON.stringify(name ?? [channel, cron, timeZone, every, at]));
    const others = elected.get(extension) ?? new Set();
    elected.set(extension, others);
    const duplicate = [...others].some((other) => other.#cluster?.id === id);
    if (duplicate && name === undefined) {
      throw invalid(
        'This bus has a schedule with this channel and these times already, and only one would run. Give each a "name".',
      );
    }
    const election = new Election(extension, id, {
      decided: (time, won) => this.#decided(time, won),
      undecided: (time) => {
        const text = `The schedule ${this.#label} may have skipped ${new Date(time).toISOString()}: no node claimed it in time.`;
        const hint = "Check the broker, and that the nodes' clocks agree.";
        target.reporter.warn(`${text} ${hint}`, { key: `schedule ${this.#label} undecided` });
      },
      failed: (cause) => this.#report('could not reach the other nodes', cause, `schedule ${this.#label} election`),
    });
    this.#cluster = { id, election };
  }

  get next(): Date | undefined {
    return this.#ticker.next === undefined ? undefined : new Date(this.#ticker.next);
  }

  get busy(): boolean {
    return this.#running > 0;
  }

  drained(): Promise<void> {
    return this.#closed.promise;
  }

  async start(signal: AbortSignal | undefined): Promise<void> {
    const election = this.#cluster?.election;
    this.#removers.push(this.#target.onClosing((timeout) => void this.close(timeout)));
    const { extension } = this.#target;
    if (extension) this.#removers.push(extension.onDrain(this));
    if (extension && election) elected.get(extension)?.add(this);
    if (signal) this.#removers.push(onAbort(signal, () => void this.close()));
    try {
      await election?.join(this.#closing.signal);
      this.#closing.signal.throwIfAborted();
    } catch (error) {
      await this.close();
      throw signal?.aborted ? signal.reason : error;
    }
    // Another node may have run the ticks that fell due while this one was joining.
    if (election) this.#ticker.skipPast();
    this.#ticker.start((time, missed) => {
      if (missed > 0) this.#missed(missed);
      if (this.#ticker.next === undefined) this.#lastTick = time;
      if (election) election.due(time);
      else this.#decided(time, true);
    });
  }

  close(timeout = CLOSE_TIMEOUT): Promise<void> {
    const timer = setTimeout(this.#timedOut.resolve, timeout);
    if (!this.#closing.signal.aborted) void this.#shutDown();
    return this.#closed.promise.then(() => clearTimeout(timer));
  }

  async #shutDown(): Promise<void> {
    const election = this.#cluster?.election;
    this.#ticker.stop();
    this.#closing.abort(new MessagingError('CLOSED', `The schedule ${this.#label} was closed.`));
    await election?.leave();
    await Promise.race([this.#idle.wait(), this.#timedOut.promise]);
    if (this.busy) {
      const text = `The schedule ${this.#label} closed with ${this.#running} run(s) unfinished.`;
      this.#target.reporter.report(new MessagingError('TIMEOUT', `${text} Give close() a longer "timeout".`));
    }
    await election?.release();
    for (const remove of this.#removers) remove();
    if (this.#target.extension) elected.get(this.#target.extension)?.delete(this);
    if (this.#target.ownsReporter) this.#target.reporter.flush();
    this.#closed.resolve();
  }

  #missed(count: number): void {
    const text = `The schedule ${this.#label} missed ${count}${count < MAX_MISSED ? '' : ' or more'} tick(s) in this process`;
    const why =
      'it slept or was blocked, or the clock jumped. Only the latest runs, so let each run catch up on its work.';
    // In a cluster, another node may have run them.
    const dropped = this.#cluster ? 0 : this.#messagesOf(count);
    this.#target.reporter.warn(`${text}: ${why}`, { key: `schedule ${this.#label} missed`, dropped });
  }

  #messagesOf(ticks: number): number {
    return this.#target.channel === undefined ? 0 : ticks;
  }

  #decided(time: number, won: boolean): void {
    if (won) void this.#run(time);
    if (time === this.#lastTick) void this.#idle.wait().then(() => this.close());
  }

  async #run(time: number): Promise<void> {
    if (this.busy && !this.#overlap) return;
    if (this.#running >= MAX_RUNS) {
      const text = `The schedule ${this.#label} skipped a tick: ${MAX_RUNS} runs are unfinished. Set "overlap" to false.`;
      const details = { key: `schedule ${this.#label} overflow`, dropped: this.#messagesOf(1) };
      this.#target.reporter.report(new MessagingError('OVERFLOW', text), details);
      return;
    }
    this.#running++;
    try {
      const id = this.#cluster && `${this.#cluster.id}-${time}`;
      await this.#target.fire({ time: new Date(time), signal: this.#closing.signal }, id);
    } catch (cause) {
      const { aborted, reason } = this.#closing.signal;
      const cancelled = aborted && (cause === reason || (cause as Error | undefined)?.cause === reason);
      if (!cancelled) this.#report(`failed for ${new Date(time).toISOString()}`, cause);
    }
    this.#running--;
    this.#idle.check();
  }

  #report(what: string, cause: unknown, key?: string): void {
    this.#target.reporter.report(wrapError(`The schedule ${this.#label} ${what}`, cause), { key });
  }
}
