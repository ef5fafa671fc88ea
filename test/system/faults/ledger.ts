/** The books of a trial: what became of each numbered message, for each group. */
export class Ledger {
  sent = 0;
  confirmed = new Set();
  rejected = 0;
  deadLettered = 0;
  duplicated = 0;
  reordered = 0;
  /** By group: the numbers that were handled or dead-lettered, and the confirmed ones that were not yet. */
  #done = new Map();
  #owed = new Map();
  /** Owed, but known to have been in the care of a broker that loses data. */
  #excused = new Set();
  #highestByKey = new Map();
  #keys;
  #orderedGroup;

  /** Order is counted by key, on first deliveries, in the group that has one member. */
  constructor(groups, orderedGroup, keys) {
    for (const group of groups) {
      this.#done.set(group, new Set());
      this.#owed.set(group, new Set());
    }
    this.#orderedGroup = orderedGroup;
    this.#keys = keys;
  }

  get unsettled() {
    return this.sent - this.confirmed.size - this.rejected;
  }

  /** How far the slowest group is behind. */
  get backlog() {
    return Math.max(...[...this.#owed.values()].map(({ size }) => size)) - this.#excused.size;
  }

  confirm(n) {
    this.confirmed.add(n);
    for (const [group, done] of this.#done) if (!done.has(n)) this.#owed.get(group).add(n);
  }

  finish(group, n, dead) {
    const done = this.#done.get(group);
    if (done.has(n)) return void this.duplicated++;
    done.add(n);
    this.#owed.get(group).delete(n);
    if (dead) return void this.deadLettered++;
    if (group !== this.#orderedGroup) return;
    const highest = this.#highestByKey.get(n % this.#keys) ?? -1;
    if (n < highest) this.reordered++;
    else this.#highestByKey.set(n % this.#keys, n);
  }

  /** The confirmed messages below `limit` that some group has not had. */
  missing(limit = Infinity) {
    return this.#allOwed().filter((n) => n < limit && !this.#excused.has(n));
  }

  excuse(numbers) {
    for (const n of numbers) this.#excused.add(n);
  }

  get lostByBroker() {
    return this.#allOwed().filter((n) => this.#excused.has(n)).length;
  }

  #allOwed() {
    return [...new Set([...this.#owed.values()].flatMap((owed) => [...owed]))];
  }
}
