import { type BusExtension, type Message, ORIGIN_HEADER, TRAIL_HEADER } from '../extension.js';
import { randomId } from '../ids/random-id.js';
import { EchoFilter } from '../routing/echo-filter.js';

const origins = new WeakMap<object, BridgeOrigin>();

/** What the bridges of one EventAdmin share, so that none takes in what another has sent out. */
export class BridgeOrigin {
  readonly echoFilter = new EchoFilter<true>();
  /** Status events stay local, or each would cause another. */
  readonly statusTopics = new Set<string>();
  /** The bus of the latest event that came in. Handlers are chosen at once, so it is that of the event at hand. */
  latestSource: BusExtension | undefined;
  readonly #prefix = `${randomId()}-`;
  #count = 0;

  static of(events: object): BridgeOrigin {
    const origin = origins.get(events) ?? new BridgeOrigin();
    origins.set(events, origin);
    return origin;
  }

  nextId(): string {
    return this.#prefix + this.#count++;
  }

  /** Goes by the id: two nodes may have been given one name. A dead letter of our own event is not an echo. */
  sent({ id, headers }: Message): boolean {
    return Boolean(id?.startsWith(this.#prefix) && headers[ORIGIN_HEADER] && !headers[TRAIL_HEADER]);
  }
}
