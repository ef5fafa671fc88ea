/** What became of each numbered message of a run, for each group. */
export class Accounting {
  sent = 0;
  confirmed = new Set();
  rejected = 0;
  deadLettered = 0;
  duplicated = 0;
  /** By group: the numbers that were handled or dead-lettered, and the confirmed ones that were not yet. */
  #done = new Map();
  #pending = new Map();
  /** Pending, but known to have been held by a broker at a moment when it loses data. */
  #excused = new Set();

  constructor(groups) {
    for (const group of groups) {
      this.#done.set(group, new Set());
      this.#pending.set(group, new Set());
    }
  }

  get unsettled() {
    return this.sent - this.confirmed.size - this.rejected;
  }

  /** How far the slowest group is behind. */
  get backlog() {
    return Math.max(...[...this.#pending.values()].map(({ size }) => size)) - this.#excused.size;
  }

  confirm(n) {
    this.confirmed.add(n);
    for (const [group, done] of this.#done) if (!done.has(n)) this.#pending.get(group).add(n);
  }

  finish(group, n, dead) {
    const done = this.#done.get(group);
    if (done.has(n)) return void this.duplicated++;
    done.add(n);
    this.#pending.get(group).delete(n);
    if (dead) this.deadLettered++;
  }

  /** The confirmed messages below `limit` that some group has not had. */
  missing(limit = Infinity) {
    return this.#allPending().filter((n) => n < limit && !this.#excused.has(n));
  }

  excuse(numbers) {
    for (const n of numbers) this.#excused.add(n);
  }

  get lostByBroker() {
    return this.#allPending().filter((n) => this.#excused.has(n)).length;
  }

  #allPending() {
    return [...new Set([...this.#pending.values()].flatMap((pending) => [...pending]))];
  }
}
