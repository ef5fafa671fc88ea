import { synchronous } from '../async/synchronous.js';
import { type ChannelLike, isTyped } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { type CloseOptions, closable, type SubscribeOptions, subscribeRules } from '../extension.js';
import { checkArgument, checkOptions, type Rule, type Rules, rule } from '../options/check-options.js';

/** One pattern of a route, in `status()`. */
export interface RouteStatus {
  readonly direction: 'outbound' | 'inbound' | 'relay';
  readonly pattern: string;
  /** How many reached the other side. */
  readonly carried: number;
  /**
   * How many were echoes or loops, were left out by the filter or the transform, or were requests that nobody took.
   * Outbound, also the events that came in over a bridge.
   */
  readonly skipped: number;
  readonly failed: number;
}

/** Routes that were added together. */
export interface AddedRoutes extends AsyncDisposable {
  /** Removes them, once their messages in flight have finished or `timeout` has passed. */
  close(options?: CloseOptions): Promise<void>;
}

export type RouteCounters = { -readonly [Field in keyof RouteStatus]: RouteStatus[Field] };

export function newCounters(direction: RouteStatus['direction'], pattern: string): RouteCounters {
  return { direction, pattern, carried: 0, skipped: 0, failed: 0 };
}

/** A route for one pattern. Its constructor checks its options, and starts nothing. */
export interface ActiveRoute {
  readonly counters: RouteCounters;
  open(): Promise<void>;
  close(options?: CloseOptions): Promise<void>;
}

/** The options of `subscribe` that a route passes on. */
export type ConsumingOptions = Omit<SubscribeOptions, 'filter' | 'ack' | 'signal'>;

/** The options that every kind of route has. */
export const routeRules = {
  filter: rule.either(rule.text, rule.function),
  to: rule.either(rule.text, rule.function),
  transform: rule.function,
};

const { filter: _filter, ack: _ack, signal: _signal, ...rest } = subscribeRules;
export const consumingRules: Rules<ConsumingOptions> = rest;

const isChannelLike = (value: unknown): boolean => typeof value === 'string' || isTyped(value);
const patternsRule: Rule = {
  expected: 'a pattern or a typed channel, or an array of them',
  accepts: (value) => (Array.isArray(value) ? value.length > 0 && value.every(isChannelLike) : isChannelLike(value)),
};

/** Checks a list of routes, and gives each of their patterns with its route's other options. */
export function expand<Field extends string, Route extends Record<Field, ChannelLike | readonly ChannelLike[]>>(
  owner: string,
  routes: readonly (ChannelLike | Route)[],
  field: Field,
  rules: Rules<Omit<Route, Field>>,
): [ChannelLike, Omit<Route, Field>][] {
  checkArgument(`The ${owner}s`, routes, rule.array);
  return routes.flatMap((given) => {
    const route = (isChannelLike(given) ? { [field]: given } : given) as Route;
    checkOptions(`the ${owner}`, route ?? null, { ...rules, [field]: rule.anything });
    const { [field]: patterns, ...options } = route;
    const callbacks: Record<string, unknown> = options;
    for (const name of ['to', 'transform', 'key']) {
      const callback = callbacks[name];
      if (typeof callback === 'function') callbacks[name] = synchronous(name, callback as () => unknown);
    }
    checkArgument(`The option "${field}" of the ${owner}`, patterns, patternsRule);
    return ([patterns].flat() as ChannelLike[]).map((pattern): [ChannelLike, Omit<Route, Field>] => [pattern, options]);
  });
}

/** The running routes of a bridge or relay. */
export class RouteTable {
  readonly #routes = new Set<ActiveRoute>();
  #closed = false;

  get state(): 'open' | 'closed' {
    return this.#closed ? 'closed' : 'open';
  }

  /** Opens all of them or none. */
  async add(routes: readonly ActiveRoute[]): Promise<AddedRoutes> {
    this.#checkOpen();
    const close = (options?: CloseOptions): Promise<void> => this.#remove(routes, options);
    for (const route of routes) this.#routes.add(route);
    const outcomes = await Promise.allSettled(routes.map((route) => route.open()));
    const refused = outcomes.find((outcome) => outcome.status === 'rejected');
    if (refused || this.#closed) await close();
    if (refused) throw refused.reason;
    this.#checkOpen();
    return closable(close);
  }

  status(): RouteStatus[] {
    return [...this.#routes].map(({ counters }) => ({ ...counters }));
  }

  /** Inbound routes go first: what their handlers post in response must still get out. */
  async close(options?: CloseOptions): Promise<void> {
    this.#closed = true;
    await this.#remove([...this.#routes], options);
  }

  async #remove(routes: readonly ActiveRoute[], options?: CloseOptions): Promise<void> {
    for (const outbound of [false, true]) {
      const now = routes.filter(({ counters }) => (counters.direction === 'outbound') === outbound);
      await Promise.all(now.map((route) => route.close(options)));
    }
    for (const route of routes) this.#routes.delete(route);
  }

  #checkOpen(): void {
    if (this.#closed) throw new MessagingError('CLOSED', 'This bridge or relay is closed. Make a new one.');
  }
}
