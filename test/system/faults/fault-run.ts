import fc from 'fast-check';
import { Accounting } from './accounting.js';
import { ChildProgram, until } from './child-program.js';
import { OrderCheck } from './order.js';

const CHANNEL = 'faults/work';
const KEYS = 32;
/** Beyond this the publisher slows down, or on a slow machine the workers would never catch up. */
const MAX_BACKLOG = 3000;
const [SOLO, SHARED] = ['solo', 'shared'];

/** Each resolves when the fault is over and recovery may begin. */
const FAULTS = {
  async 'broker restarted'({ target, accounting }, fault) {
    await target.broker.stop();
    fault.confirmedBefore = new Set(accounting.confirmed);
    await target.broker.start();
  },
  async 'broker killed'({ target }, fault) {
    await target.broker.kill();
    fault.confirmedBefore = new Set();
    await target.broker.start();
  },
  'connection cut': ({ target }) => target.proxy.cut(),
  'connection stalled': ({ target, order }) => {
    order.stalled = true;
    target.proxy.stall({ onlyOpen: true });
  },
  async 'consumer killed'(run) {
    run.victim.send('crash');
    await run.victim.exitsWith('SIGKILL');
    await run.startVictim();
  },
  async 'member joins and leaves'(run) {
    const joiner = await run.startWorker('', SHARED);
    await run.flowing();
    await joiner.close();
  },
  async 'close() in mid-work'(run) {
    await Promise.all([run.victim.close(), run.publisher.request('reopen', 'reopened')]);
    await run.startVictim();
  },
};

export const FAULT_KINDS = Object.keys(FAULTS);

/**
 * One publisher and two groups, each in real processes, under steady load while faults are injected. One worker lives
 * throughout and is in both groups; the victim shares a group with it. Order is checked in the other group.
 */
class FaultRun {
  accounting = new Accounting([SOLO, SHARED]);
  errors = [];
  programs = [];
  /** For each worker, the highest number it has handled in each of its groups. */
  #progress = new Map();
  #slowed = false;
  #burst;
  #burstEnd = 0;

  constructor(target, burst) {
    this.target = target;
    this.order = new OrderCheck(target.orderByKey ? (n) => n % KEYS : () => CHANNEL);
    this.#burst = burst;
  }

  /** Returns the publisher to its full rate, for one burst. */
  startBurst() {
    this.#burstEnd = this.accounting.sent + this.#burst;
  }

  async start() {
    this.survivor = await this.startWorker('survivor', SOLO, SHARED);
    await this.startVictim();
    this.publisher = this.#start('publisher.ts', [String(KEYS)]);
    await this.publisher.reported('ready');
    this.publisher.send('go');
  }

  async startVictim() {
    this.victim = await this.startWorker('victim', SHARED);
  }

  async startWorker(clientId, ...groups) {
    // Concurrent handlers keep only each key's order, so a whole channel's can be seen only with one at a time.
    const concurrency = (group) => (group === SOLO && !this.target.orderByKey ? 1 : 4);
    const worker = this.#start('worker.ts', [clientId, ...groups.map((group) => `${group}:${concurrency(group)}`)]);
    this.#progress.set(worker, new Map(groups.map((group) => [group, -1])));
    await worker.reported('ready');
    this.startBurst();
    return worker;
  }

  /** Resolves when every member of every group has handled a message published from now on. */
  async flowing() {
    const mark = this.accounting.sent + 1;
    const behind = () =>
      [...this.#progress].filter(([{ exit }, groups]) => exit === undefined && Math.min(...groups.values()) < mark);
    await until(
      () => `messages flow to ${behind().map(([{ name }]) => name)}. ${this.#diagnostics()}`,
      () => behind().length === 0,
    );
  }

  /** Resolves to the time from the end of the fault until messages flow everywhere. */
  async inject(kind) {
    const { accounting, target } = this;
    const fault = {};
    await FAULTS[kind](this, fault);
    const over = performance.now();
    await this.flowing();
    const recovery = performance.now() - over;
    target.proxy.resume();

    // Every message must be accounted for after each fault, so that the next fault cannot hide a loss.
    const mark = accounting.sent;
    if (target.losesOnRestart && fault.confirmedBefore) {
      await this.flowing();
      accounting.excuse(accounting.missing(mark).filter((n) => !fault.confirmedBefore.has(n)));
    }
    const missing = () => accounting.missing(mark);
    await until(
      () => `${missing().length} lost to "${kind}" arrive: ${missing().slice(0, 9)}. ${this.#diagnostics()}`,
      () => missing().length === 0,
    );
    // What the stalled connection held is delivered again before any new message.
    if (this.order.stalled) await this.flowing();
    this.order.stalled = false;
    return recovery;
  }

  /** Stops the load, waits for everything, and measures the two processes that live throughout. */
  async drain() {
    const { accounting } = this;
    await this.publisher.request('pause', 'paused');
    await until('every publish has settled', () => accounting.unsettled === 0);
    await until(
      () => `${accounting.missing().length} lost messages arrive`,
      () => accounting.missing().length === 0,
    );
    const usage = await Promise.all(
      [this.publisher, this.survivor].map((program) => program.request('usage', 'usage')),
    );
    return usage.map(([bytes, handles]) => ({ megabytes: Math.round(bytes / 1e5) / 10, handles: Number(handles) }));
  }

  #diagnostics() {
    return `Latest errors:\n${this.errors.slice(-8).join('\n')}\n${this.programs.map(({ stderr }) => stderr).join('')}`;
  }

  #start(script, args) {
    const program = new ChildProgram(script, [this.target.url, CHANNEL, ...args], (word, rest, from) =>
      this.#onReport(word, rest, from),
    );
    this.programs.push(program);
    return program;
  }

  #onReport(word, [first, second, ...rest], program) {
    const { accounting } = this;
    if (word === 'sent') accounting.sent++;
    if (word === 'confirmed') accounting.confirm(Number(first));
    if (
      word === 'confirmed' &&
      this.#slowed !== (accounting.backlog > MAX_BACKLOG || accounting.sent > this.#burstEnd)
    ) {
      this.#slowed = !this.#slowed;
      program.send(this.#slowed ? 'slow' : 'fast');
    }
    if (word === 'rejected') accounting.rejected++;
    if (word === 'error') this.errors.push([first, second, ...rest].join(' '));
    if (word === 'handled' || word === 'dead') accounting.finish(first, Number(second), word === 'dead');
    if (word === 'handled' && first === SOLO) this.order.record(Number(second));
    const groups = word === 'handled' && this.#progress.get(program);
    if (groups) groups.set(first, Math.max(groups.get(first), Number(second)));
  }
}

/**
 * Runs every kind of fault `rounds` times, in a seeded order and at seeded moments, among at least `messages` messages.
 * With `burst`, the publisher slows down once it has sent that many around a fault or a member's arrival: on a slow
 * machine, full load starves the very restart that the run is waiting for.
 */
export async function runFaults(target, { messages, rounds, seed, burst = Number.POSITIVE_INFINITY }) {
  const count = FAULT_KINDS.length;
  const round = fc.shuffledSubarray(FAULT_KINDS, { minLength: count });
  const kinds = fc.sample(round, { seed, numRuns: rounds }).flat();
  const jitter = fc.sample(fc.noBias(fc.integer({ min: 50, max: 300 })), { seed, numRuns: kinds.length });
  const run = new FaultRun(target, burst);
  const { accounting } = run;
  const confirmed = (total) => until(`${total} are confirmed`, () => accounting.confirmed.size >= total);
  const recovery = {};
  let early;
  try {
    await run.start();
    for (const [index, kind] of kinds.entries()) {
      run.startBurst();
      await confirmed(Math.max((messages * index) / kinds.length, accounting.confirmed.size) + jitter[index]);
      recovery[kind] = Math.max(recovery[kind] ?? 0, Math.round(await run.inject(kind)));
      if (index !== count - 1) continue;
      // After one of each fault, every path has been compiled and every cache is warm.
      early = await run.drain();
      run.publisher.send('go');
    }
    await confirmed(messages);
    const late = await run.drain();
    const { rejected, deadLettered, duplicated, lostByBroker } = accounting;
    const counts = { rejected, deadLettered, lost: accounting.missing().length, lostByBroker, duplicated };
    const order = run.order.result(accounting.confirmed);
    const stderr = run.programs.map((program) => program.stderr).join('');
    return {
      confirmed: accounting.confirmed.size,
      faults: kinds.length,
      ...counts,
      order,
      recovery,
      early,
      late,
      stderr,
    };
  } finally {
    await Promise.all(run.programs.map((program) => program.kill()));
  }
}
