import { quote } from '../../core/errors/text.js';
import { cronTimetable, type Timetable } from './cron.js';
import { invalid, type ScheduleOptions } from './options.js';

/** The clock is read at least this often: a timer's delay is limited, and it ignores clock changes and machine sleep. */
const LONGEST_WAIT = 60_000;
/** So that `at: new Date()` counts as now. */
const GRACE = 1000;
/** Missed ticks are counted one by one, so only up to here. */
export const MAX_MISSED = 1000;

/** Calls back when a tick is due by the wall clock: never early, and never twice for one. */
export class Ticker {
  /** The coming tick, if there is one. */
  next: number | undefined;
  readonly #timetable: Timetable;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** Throws `INVALID_OPTION` for times that never come. */
  static async of({ cron, timeZone, every, at }: ScheduleOptions): Promise<Ticker> {
    const now = Date.now();
    if (every !== undefined) return new Ticker((after) => (Math.floor(after / every) + 1) * every, now);
    if (at !== undefined) {
      const time = at.getTime();
      if (time <= now - GRACE) throw invalid(`The option "at" of schedule() has passed: it is ${at.toISOString()}.`);
      return new Ticker((after) => (after < time ? time : undefined), now - GRACE);
    }
    const ticker = new Ticker(await cronTimetable(cron as string, timeZone), now);
    if (ticker.next === undefined) throw invalid(`The cron expression ${quote(cron as string)} has no time to come.`);
    return ticker;
  }

  private constructor(timetable: Timetable, after: number) {
    this.#timetable = timetable;
    this.next = timetable(after);
  }

  /** Skips the ticks that have passed, unless the schedule has no later one. */
  skipPast(): void {
    const now = Date.now();
    if (this.next !== undefined && this.next <= now) this.next = this.#timetable(now) ?? this.next;
  }

  /** @param onTick Also gets how many earlier ticks had passed unseen, as after a sleep. */
  start(onTick: (time: number, missed: number) => void): void {
    if (this.next === undefined) return;
    const wake = (): void => {
      const now = Date.now();
      const due = this.next !== undefined && this.next <= now ? this.#latest(this.next, now) : undefined;
      const missed = due === undefined ? 0 : this.#countBefore(due);
      if (due !== undefined) this.next = this.#timetable(due);
      this.start(onTick);
      if (due !== undefined) onTick(due, missed);
    };
    this.#timer = setTimeout(wake, Math.min(Math.max(this.next - Date.now(), 0), LONGEST_WAIT));
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.next = undefined;
  }

  #countBefore(due: number): number {
    let count = 0;
    for (let time = this.next; time !== undefined && time < due && count < MAX_MISSED; count++) {
      time = this.#timetable(time);
    }
    return count;
  }

  /** Of the ticks from `first` to `now`, the last. It bisects, since a long sleep may have missed millions. */
  #latest(first: number, now: number): number {
    let latest = first;
    for (let end = now, probe = first; latest < end; probe = Math.floor((latest + end) / 2)) {
      const later = this.#timetable(probe);
      if (later !== undefined && later > probe && later <= now) latest = later;
      else end = probe;
    }
    return latest;
  }
}
