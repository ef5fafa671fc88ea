import { Matcher } from '../channels/matcher.js';
import { checkChannel } from '../channels/names.js';
import type { TopicEvent } from './event.js';
import type { Call, HandlerQueue } from './handler-queue.js';

/** Roles, in dispatch order. A fallback gets an event only if no handler was chosen for it; a monitor always does. */
export const HANDLER = 0;
export const FALLBACK = 1;
export const MONITOR = 2;
export type Role = typeof HANDLER | typeof FALLBACK | typeof MONITOR;

/** Binds one pattern of a registration to that registration's queue. */
export interface Binding {
  readonly pattern: string;
  readonly role: Role;
  /** For sorting: registrations are numbered in order of creation, and `index` is the pattern's place in its list. */
  readonly registrationId: number;
  readonly index: number;
  readonly queue: HandlerQueue;
  readonly accepts: ((event: TopicEvent) => boolean) | undefined;
  readonly call: Call;
}

const MAX_CACHED_TOPICS = 20_000;
/** Filling the cache costs more than matching, so a full cache is cleared only after this many misses. */
const MISSES_BEFORE_REFILL = 1_000_000;

export class BindingTable {
  readonly #matcher = new Matcher<Binding>();
  /** Holds only valid topics, so a hit also skips validating the name. */
  readonly #cache = new Map<string, readonly Binding[]>();
  #misses = 0;

  replace(removed: readonly Binding[], added: readonly Binding[]): void {
    for (const binding of removed) this.#matcher.delete(binding.pattern, binding);
    for (const binding of added) this.#matcher.add(binding.pattern, binding);
    this.#clearCache();
  }

  /** The first matching binding of each registration, by role and then oldest first. Throws if `topic` is invalid. */
  match(topic: string): readonly Binding[] {
    const cached = this.#cache.get(topic);
    if (cached) return cached;
    checkChannel(topic);
    let bindings = this.#matcher.match(topic);
    if (bindings.length > 1) {
      bindings.sort((a, b) => a.role - b.role || a.registrationId - b.registrationId || a.index - b.index);
      bindings = bindings.filter((binding, index, all) => binding.queue !== all[index - 1]?.queue);
    }
    if (this.#cache.size < MAX_CACHED_TOPICS) {
      // Copying frees the unused capacity that the array gained while it grew.
      this.#cache.set(topic, bindings.slice());
    } else if (++this.#misses > MISSES_BEFORE_REFILL) {
      this.#clearCache();
    }
    return bindings;
  }

  #clearCache(): void {
    this.#cache.clear();
    this.#misses = 0;
  }
}
