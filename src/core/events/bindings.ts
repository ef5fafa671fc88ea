import { Matcher } from '../channels/matcher.js';
import { checkChannel } from '../channels/names.js';
import type { TopicEvent } from './event.js';
import type { Call, HandlerQueue } from './handler-queue.js';

/** Handlers are offered an event first, fallbacks only if none took it, and monitors always. */
export const HANDLER = 0;
export const FALLBACK = 1;
export const MONITOR = 2;
export type Role = typeof HANDLER | typeof FALLBACK | typeof MONITOR;

/** One pattern of one registration. */
export interface Binding {
  readonly pattern: string;
  readonly role: Role;
  /** The registration's age, and the pattern's place in its list. */
  readonly registrationOrder: number;
  readonly patternIndex: number;
  readonly queue: HandlerQueue;
  readonly accepts: ((event: TopicEvent) => boolean) | undefined;
  readonly call: Call;
}

const MAX_CACHED_TOPICS = 20_000;
/** Filling the cache costs more than matching, so with endless new topics it is refilled only now and then. */
const MISSES_BEFORE_REFILL = 1_000_000;

export class BindingTable {
  readonly #matcher = new Matcher<Binding>();
  /** Holds only valid topics, so a hit also spares the check of the name. */
  readonly #cache = new Map<string, readonly Binding[]>();
  #misses = 0;

  replace(removed: readonly Binding[], added: readonly Binding[]): void {
    for (const binding of removed) this.#matcher.delete(binding.pattern, binding);
    for (const binding of added) this.#matcher.add(binding.pattern, binding);
    this.#clearCache();
  }

  /** The first matching route of each registration, by role and then by age. Throws if `topic` is not valid. */
  match(topic: string): readonly Binding[] {
    let bindings = this.#cache.get(topic);
    if (bindings) return bindings;
    checkChannel(topic);
    const found = this.#matcher.match(topic);
    bindings =
      found.length < 2
        ? found
        : found
            .sort(
              (a, b) => a.role - b.role || a.registrationOrder - b.registrationOrder || a.patternIndex - b.patternIndex,
            )
            .filter((binding, index) => binding.queue !== found[index - 1]?.queue);
    if (this.#cache.size < MAX_CACHED_TOPICS) {
      // A copy has no spare capacity.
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
