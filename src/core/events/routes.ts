import { Matcher } from '../channels/matcher.js';
import { checkChannel } from '../channels/names.js';
import type { TopicEvent } from './event.js';
import type { Call, Mailbox } from './mailbox.js';

/** Handlers are offered an event first, fallbacks only if none took it, and monitors always. */
export const HANDLER = 0;
export const FALLBACK = 1;
export const MONITOR = 2;
export type Role = typeof HANDLER | typeof FALLBACK | typeof MONITOR;

/** One pattern of one registration. */
export interface Route {
  readonly pattern: string;
  readonly role: Role;
  /** The registration's age, and the pattern's place in its list. */
  readonly rank: number;
  readonly place: number;
  readonly mailbox: Mailbox;
  readonly accepts: ((event: TopicEvent) => boolean) | undefined;
  readonly call: Call;
}

const MAX_CACHED_TOPICS = 20_000;
/** Filling the cache costs more than matching, so with endless new topics it is refilled only now and then. */
const MISSES_BEFORE_REFILL = 1_000_000;

export class Routes {
  readonly #matcher = new Matcher<Route>();
  /** Holds only valid topics, so a hit also spares the check of the name. */
  readonly #cache = new Map<string, readonly Route[]>();
  #misses = 0;

  replace(old: readonly Route[], fresh: readonly Route[]): void {
    for (const route of old) this.#matcher.delete(route.pattern, route);
    for (const route of fresh) this.#matcher.add(route.pattern, route);
    this.#forget();
  }

  /** The first matching route of each registration, by role and then by age. Throws if `topic` is not valid. */
  match(topic: string): readonly Route[] {
    let routes = this.#cache.get(topic);
    if (routes) return routes;
    checkChannel(topic);
    const found = this.#matcher.match(topic);
    routes =
      found.length < 2
        ? found
        : found
            .sort((a, b) => a.role - b.role || a.rank - b.rank || a.place - b.place)
            .filter((route, index) => route.mailbox !== found[index - 1]?.mailbox);
    if (this.#cache.size < MAX_CACHED_TOPICS) {
      // A copy has no spare capacity.
      this.#cache.set(topic, routes.slice());
    } else if (++this.#misses > MISSES_BEFORE_REFILL) {
      this.#forget();
    }
    return routes;
  }

  #forget(): void {
    this.#cache.clear();
    this.#misses = 0;
  }
}
