import fc from 'fast-check';
import { Actor, until } from './actor.js';
import { Ledger } from './ledger.js';

const CHANNEL = 'trial/work';
const KEYS = 32;
/** Beyond this the publisher crawls, or on a slow machine the workers would never catch up. */
const MAX_BACKLOG = 3000;
const [SOLO, SHARED] = ['solo', 'shared'];

/** Each resolves when the fault is over and recovery may begin. */
const FAULTS = {
  async 'broker restarted'({ rig, ledger }, fault) {
    await rig.broker.stop();
    fault.confirmedBefore = new Set(ledger.confirmed);
    await rig.broker.start();
  },
  async 'broker killed'({ rig }, fault) {
    await rig.broker.kill();
    fault.confirmedBefore = new Set();
    await rig.broker.start();
  },
  'connection cut': ({ rig }) => rig.proxy.cut(),
  'connection stalled': ({ rig }) => rig.proxy.stall({ onlyOpen: true }),
  async 'consumer killed'(trial) {
    trial.victim.tell('crash');
    await trial.victim.ends('SIGKILL');
    await trial.startVictim();
  },
  async 'member joins and leaves'(trial) {
    const guest = await trial.startWorker('', SHARED);
    await trial.flowing();
    await guest.close();
  },
  async 'close() in mid-work'(trial) {
    await Promise.all([trial.victim.close(), trial.publisher.ask('reopen', 'reopened')]);
    await trial.startVictim();
  },
};

export const FAULT_KINDS = Object.keys(FAULTS);

/**
 * One publisher and two groups, each in real processes, under steady load while faults strike. One worker lives
 * throughout and is in both groups; the victim shares a group with it.
 */
class Trial {
  ledger = new Ledger([SOLO, SHARED], SOLO, KEYS);
  errors = [];
  actors = [];
  /** For each worker, the highest number it has handled in each of its groups. */
  #progress = new Map();
  #crawling = false;
  #burst;
  #burstEnd = 0;

  constructor(rig, burst) {
    this.rig = rig;
    this.#burst = burst;
  }

  /** Returns the publisher to its full pace, for one burst. */
  hurry() {
    this.#burstEnd = this.ledger.sent + this.#burst;
  }

  async start() {
    this.survivor = await this.startWorker('survivor', SOLO, SHARED);
    await this.startVictim();
    this.publisher = this.#start('publisher.ts', [String(KEYS)]);
    await this.publisher.hears('ready');
    this.publisher.tell('go');
  }

  async startVictim() {
    this.victim = await this.startWorker('victim', SHARED);
  }

  async startWorker(clientId, ...groups) {
    const worker = this.#start('worker.ts', [clientId, ...groups]);
    this.#progress.set(worker, new Map(groups.map((group) => [group, -1])));
    await worker.hears('ready');
    this.hurry();
    return worker;
  }

  /** Resolves when every member of every group has handled a message published from now on. */
  async flowing() {
    const mark = this.ledger.sent + 1;
    const behind = () =>
      [...this.#progress].filter(([{ ending }, groups]) => ending === undefined && Math.min(...groups.values()) < mark);
    await until(
      () => `messages flow to ${behind().map(([{ name }]) => name)}. ${this.#story()}`,
      () => behind().length === 0,
    );
  }

  /** Resolves to the time from the end of the fault until messages flow everywhere. */
  async strike(kind) {
    const { ledger, rig } = this;
    const fault = {};
    await FAULTS[kind](this, fault);
    const over = performance.now();
    await this.flowing();
    const recovery = performance.now() - over;
    rig.proxy.resume();

    // The books are closed after each fault, so that no loss can hide behind the next.
    const mark = ledger.sent;
    if (rig.forgetful && fault.confirmedBefore) {
      await this.flowing();
      ledger.excuse(ledger.missing(mark).filter((n) => !fault.confirmedBefore.has(n)));
    }
    const missing = () => ledger.missing(mark);
    await until(
      () => `${missing().length} lost to "${kind}" arrive: ${missing().slice(0, 9)}. ${this.#story()}`,
      () => missing().length === 0,
    );
    return recovery;
  }

  /** Stops the load, waits for everything, and measures the two processes that live throughout. */
  async rest() {
    const { ledger } = this;
    await this.publisher.ask('pause', 'paused');
    await until('every publish has settled', () => ledger.unsettled === 0);
    await until(
      () => `${ledger.missing().length} lost messages arrive`,
      () => ledger.missing().length === 0,
    );
    const usage = await Promise.all([this.publisher, this.survivor].map((actor) => actor.ask('usage', 'usage')));
    return usage.map(([bytes, handles]) => ({ megabytes: Math.round(bytes / 1e5) / 10, handles: Number(handles) }));
  }

  #story() {
    return `Latest errors:\n${this.errors.slice(-8).join('\n')}\n${this.actors.map(({ stderr }) => stderr).join('')}`;
  }

  #start(script, args) {
    const actor = new Actor(script, [this.rig.url, CHANNEL, ...args], (word, rest, from) =>
      this.#hear(word, rest, from),
    );
    this.actors.push(actor);
    return actor;
  }

  #hear(word, [first, second, ...rest], actor) {
    const { ledger } = this;
    if (word === 'sent') ledger.sent++;
    if (word === 'confirmed') ledger.confirm(Number(first));
    if (word === 'confirmed' && this.#crawling !== (ledger.backlog > MAX_BACKLOG || ledger.sent > this.#burstEnd)) {
      this.#crawling = !this.#crawling;
      actor.tell(this.#crawling ? 'crawl' : 'hurry');
    }
    if (word === 'rejected') ledger.rejected++;
    if (word === 'error') this.errors.push([first, second, ...rest].join(' '));
    if (word === 'handled' || word === 'dead') ledger.finish(first, Number(second), word === 'dead');
    const groups = word === 'handled' && this.#progress.get(actor);
    if (groups) groups.set(first, Math.max(groups.get(first), Number(second)));
  }
}

/**
 * Runs every kind of fault `rounds` times, in a seeded order and at seeded moments, among at least so many messages.
 * With `burst`, the publisher crawls once it has sent that many around a fault or a member's arrival: on a slow
 * machine, full load starves the very restart that the trial is waiting for.
 */
export async function runTrial(rig, { messages, rounds, seed, burst = Number.POSITIVE_INFINITY }) {
  const count = FAULT_KINDS.length;
  const round = fc.shuffledSubarray(FAULT_KINDS, { minLength: count });
  const kinds = fc.sample(round, { seed, numRuns: rounds }).flat();
  const jitter = fc.sample(fc.noBias(fc.integer({ min: 50, max: 300 })), { seed, numRuns: kinds.length });
  const trial = new Trial(rig, burst);
  const { ledger } = trial;
  const confirmed = (total) => until(`${total} are confirmed`, () => ledger.confirmed.size >= total);
  const recovery = {};
  let early;
  try {
    await trial.start();
    for (const [index, kind] of kinds.entries()) {
      trial.hurry();
      await confirmed(Math.max((messages * index) / kinds.length, ledger.confirmed.size) + jitter[index]);
      recovery[kind] = Math.max(recovery[kind] ?? 0, Math.round(await trial.strike(kind)));
      if (index !== count - 1) continue;
      // After one of each fault, every path has been compiled and every cache is warm.
      early = await trial.rest();
      trial.publisher.tell('go');
    }
    await confirmed(messages);
    const late = await trial.rest();
    const { rejected, deadLettered, duplicated, reordered, lostByBroker } = ledger;
    const counts = { rejected, deadLettered, lost: ledger.missing().length, lostByBroker, duplicated, reordered };
    const stderr = trial.actors.map((actor) => actor.stderr).join('');
    return { confirmed: ledger.confirmed.size, faults: kinds.length, ...counts, recovery, early, late, stderr };
  } finally {
    await Promise.all(trial.actors.map((actor) => actor.kill()));
  }
}
