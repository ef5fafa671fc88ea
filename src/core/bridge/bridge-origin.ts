import type { Message } from '../bus/message.js';
import { TRAIL_HEADER } from '../bus/subscribe/dead-letters.js';
import { randomId } from '../ids/random-id.js';
import { EchoFilter } from '../routing/echo-filter.js';

/** Names the node that an event was posted on. */
export const ORIGIN_HEADER = 'patchbus-origin';

const sites = new WeakMap<object, BridgeOrigin>();

/** What the bridges of one EventAdmin share, so that none takes in what another has sent out. */
export class BridgeOrigin {
  readonly footprints = new EchoFilter<true>();
  /** Status events stay local, or each would cause another. */
  readonly statusTopics = new Set<string>();
  readonly #prefix = `${randomId()}-`;
  #count = 0;

  static of(events: object): BridgeOrigin {
    const site = sites.get(events) ?? new BridgeOrigin();
    sites.set(events, site);
    return site;
  }

  nextId(): string {
    return this.#prefix + this.#count++;
  }

  /** Goes by the id: two nodes may have been given one name. A dead letter of our own event is news, not an echo. */
  sent({ id, headers }: Message): boolean {
    return Boolean(id?.startsWith(this.#prefix) && headers[ORIGIN_HEADER] && !headers[TRAIL_HEADER]);
  }
}
