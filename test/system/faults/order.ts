/** Checks the order in which a group's only member handled one publisher's numbered messages. See docs/guarantees.md. */
export class OrderCheck {
  /** Set while a stalled connection may still hold earlier messages. What arrives meanwhile is allowed to be late. */
  stalled = false;
  /** For each message, in the order of first delivery: whether it was allowed to be late. */
  #arrivals = new Map();
  #sequenceOf;

  /** Order is promised among the messages for which `sequenceOf` gives the same value. */
  constructor(sequenceOf) {
    this.#sequenceOf = sequenceOf;
  }

  record(n) {
    if (!this.#arrivals.has(n)) this.#arrivals.set(n, this.stalled);
  }

  /**
   * Finds the messages that arrived after a later one. Only those in `confirmed` count, since a publish that rejected
   * has no place in the order. Each of `reordered` breaks the guarantee; `lateAfterStall` counts those that it allows.
   */
  result(confirmed) {
    const highest = new Map();
    const result = { checked: 0, reordered: [], lateAfterStall: 0 };
    for (const [n, mayBeLate] of this.#arrivals) {
      if (!confirmed.has(n)) continue;
      result.checked++;
      const sequence = this.#sequenceOf(n);
      const before = highest.get(sequence) ?? -1;
      if (n > before) highest.set(sequence, n);
      else if (mayBeLate) result.lateAfterStall++;
      else result.reordered.push(`${n} after ${before}`);
    }
    return result;
  }
}
