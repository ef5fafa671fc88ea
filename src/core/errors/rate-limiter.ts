/** The first quiet period after a report. It doubles while the repeats go on. */
const FIRST_PERIOD = 10_000;
const LONGEST_PERIOD = 300_000;
/** Keys may hold names that come from messages. Those beyond this many share one limit. */
const MAX_KEYS = 100;
const OTHER_KEYS = '';

/**
 * @param repeats How many reports this one stands for besides itself.
 * @param flushed It comes early, from `flush`.
 */
type Emit = (repeats: number, flushed?: boolean) => void;

interface Period {
  /** How many more reports may pass at once. */
  allowance: number;
  held: number;
  latest: Emit | undefined;
  timer: ReturnType<typeof setTimeout> | undefined;
}

/** Lets the first reports under a key pass. Of the rest it passes the latest, with their number, once per period. */
export class RateLimiter {
  readonly #burst: number;
  readonly #periods = new Map<string, Period>();

  constructor(burst: number) {
    this.#burst = burst;
  }

  add(given: string, emit: Emit): void {
    const key = this.#periods.size < MAX_KEYS || this.#periods.has(given) ? given : OTHER_KEYS;
    const period = this.#periods.get(key) ?? this.#begin(key, this.#burst, FIRST_PERIOD);
    if (period.allowance > 0) {
      period.allowance--;
      emit(0);
    } else {
      period.held++;
      period.latest = emit;
    }
  }

  /** Passes on what is held back. */
  flush(): void {
    const periods = [...this.#periods.values()];
    this.#periods.clear();
    for (const { timer, latest, held } of periods) {
      clearTimeout(timer);
      latest?.(held - 1, true);
    }
  }

  #begin(key: string, allowance: number, length: number): Period {
    const period: Period = { allowance, held: 0, latest: undefined, timer: undefined };
    this.#periods.set(key, period);
    period.timer = setTimeout(() => {
      this.#periods.delete(key);
      if (!period.latest) return;
      this.#begin(key, 0, Math.min(2 * length, LONGEST_PERIOD));
      period.latest(period.held - 1);
    }, length);
    // It must not keep the process alive. A browser's timer is a number.
    (period.timer as { unref?(): void }).unref?.();
    return period;
  }
}
