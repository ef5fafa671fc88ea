import { type ChannelLike, isTyped } from '../../core/channels/typed-channel.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { checkOptions, type Rules, rule } from '../../core/options/check-options.js';

/** One run of a schedule. */
export interface Tick {
  /** When it was due, which is the same on every node. */
  readonly time: Date;
  /** Aborts when the schedule closes. */
  readonly signal: AbortSignal;
}

/** The options of `schedule`. Give one of `cron`, `every` and `at`. */
export interface ScheduleOptions {
  /** Five fields as in Unix, where Sunday is 0 or 7; or six or seven as in Quartz, where Sunday is 1. */
  cron?: string;
  /** The IANA zone of `cron`, such as `'Europe/Berlin'`. Default: the process's. */
  timeZone?: string;
  /** A period in milliseconds. It is counted from the Unix epoch, so that all nodes agree on the ticks. */
  every?: number;
  /** Runs once. */
  at?: Date;
  /** The channel to publish on, or the topic to post to. */
  channel?: ChannelLike;
  /** What to send, or a function that makes it for each tick. Default: `{ time }`, in ISO 8601. */
  data?: ((tick: Tick) => unknown) | object | string | number | boolean | null;
  /** A function to call, in place of `channel`. */
  run?(tick: Tick): unknown;
  /** With `false`, a tick is skipped while the run before it is unfinished. Default: `true`. */
  overlap?: boolean;
  /** `'one'` runs each tick on only one of the nodes that have this schedule. Default: `'each'`. */
  runOn?: 'each' | 'one';
  /** Tells the schedule from others in a cluster. Default: its channel and times. With `run`, `'one'` needs it. */
  name?: string;
  /** Closes the schedule. */
  signal?: AbortSignal;
}

const RULES: Rules<ScheduleOptions> = {
  cron: rule.text,
  timeZone: rule.text,
  // A thousand years keep every tick within what a Date can hold.
  every: rule.integer(1, 1000 * 365 * 86_400_000),
  at: rule.date,
  channel: { expected: 'a name or a typed channel', accepts: (value) => typeof value === 'string' || isTyped(value) },
  data: rule.anything,
  run: rule.function,
  overlap: rule.boolean,
  runOn: rule.oneOf('each', 'one'),
  name: rule.text,
  signal: rule.signal,
};

export const invalid = (text: string, cause?: unknown): MessagingError =>
  new MessagingError('INVALID_OPTION', text, cause === undefined ? undefined : { cause });

export function checkSchedule(options: ScheduleOptions): void {
  checkOptions('schedule()', options ?? null, RULES);
  const { cron, every, at, timeZone } = options;
  if ([cron, every, at].filter((one) => one !== undefined).length !== 1) {
    throw invalid('schedule() needs exactly one of the options "cron", "every" and "at".');
  }
  if (timeZone !== undefined && cron === undefined) {
    throw invalid('The option "timeZone" of schedule() goes with "cron": "every" and "at" are the same in all zones.');
  }
}
