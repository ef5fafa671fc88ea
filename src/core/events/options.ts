import type { ChannelLike } from '../channels/typed-channel.js';
import type { Logger } from '../errors/reporter.js';
import { type Rules, rule } from '../options/check-options.js';
import type { TopicEvent } from './event.js';

/** One pattern or typed channel, or several. An event that matches more than one is delivered once. */
export type Topics<C = ChannelLike> = C | readonly C[];

/** The options of `new EventAdmin()`. */
export interface EventAdminOptions {
  /** How many of the latest events are kept for `replay`. Default 100. */
  history?: number;
  /** The default `timeout` of handlers. */
  timeout?: number;
  /** The default `maxPending` of handlers, streams and monitors. */
  maxPending?: number;
  /** Gets background failures when there is no `'error'` listener. Default: stderr. */
  logger?: Logger;
}

/** The options of `events.stream()`, which handlers and monitors have too. */
export interface EventStreamOptions {
  /** An OSGi filter on the properties, such as `'(amount>=100)'`, or a predicate. It sees the event as it was posted. */
  filter?: string | ((event: TopicEvent) => boolean);
  /** Takes only events posted here, or only those from a bridge. Default: both. */
  origin?: 'local' | 'remote';
  /** Begins with matching events from the history: this many of the latest, or those since this date. */
  replay?: number | Date;
  /** How many events may wait in its queue. Default 100,000. */
  maxPending?: number;
  /** What a full queue does. `'fail'` suspends a handler, and ends a stream with `OVERFLOW`. Default `'discard-oldest'`. */
  overflow?: 'discard-oldest' | 'discard-newest' | 'fail';
  /** Closes the registration or stream on abort. */
  signal?: AbortSignal;
}

/** The options of `events.subscribe()`. */
export interface EventHandlerOptions extends EventStreamOptions {
  /** Whether an event waits until the handler has finished with the one before. Default true. */
  ordered?: boolean;
  /** With `ordered: false`, how many events the handler may work on at once. Default 1,000. */
  concurrency?: number;
  /** Milliseconds after which the handler is reported and its queue moves on, or `Infinity`. Default 30,000. */
  timeout?: number;
  /** Suspends the handler after this many throws or timeouts in a row, until `update()`. Default: never. */
  suspendAfter?: number;
}

/** The options of `events.monitor()`. */
export interface MonitorOptions extends EventStreamOptions {
  /** Default: every topic. */
  topics?: Topics<string>;
  /** With `false`, the stream ends after the events that `replay` asks for. Default true. */
  live?: boolean;
}

type Changeable = Exclude<keyof EventHandlerOptions, 'replay' | 'signal'>;

/** What `registration.update()` changes. An omitted option is unchanged, and `null` restores its default. */
export type RegistrationChanges<C = ChannelLike> = { topics?: Topics<C> } & {
  [Name in Changeable]?: EventHandlerOptions[Name] | null;
};

const count = rule.integer(1);
const timeout = rule.either(rule.duration, rule.oneOf(Infinity));

export const adminRules: Rules<EventAdminOptions> = {
  history: rule.integer(0),
  timeout,
  maxPending: count,
  logger: rule.withMethods('warn', 'error'),
};

const queueRules = {
  // Anything but a function is passed to `compileFilter`, which gives a better error.
  filter: rule.anything,
  origin: rule.oneOf('local', 'remote'),
  maxPending: count,
  overflow: rule.oneOf('discard-oldest', 'discard-newest', 'fail'),
};
const startRules = { replay: rule.either(rule.integer(0), rule.date), signal: rule.signal };
const callRules = { ordered: rule.boolean, concurrency: count, timeout, suspendAfter: count };

export const streamRules: Rules<EventStreamOptions> = { ...queueRules, ...startRules };
export const handlerRules: Rules<EventHandlerOptions> = { ...streamRules, ...callRules };
export const monitorRules: Rules<MonitorOptions> = { ...streamRules, topics: rule.anything, live: rule.boolean };
export const changeRules: Rules<RegistrationChanges> = { ...queueRules, ...callRules, topics: rule.anything };
