import { matches } from '../../core/channels/matcher.js';
import { hasWildcard } from '../../core/channels/names.js';
import { type ChannelLike, channel, isTyped } from '../../core/channels/typed-channel.js';

/** A plain name may hold an id, and each new one adds a time series that never goes away. */
const MAX_PLAIN_NAMES = 100;

/** Where a message goes. */
export interface Destination {
  readonly name: string;
  /** What stands for it in span names and metrics: a template, a pattern or its name. Absent if that would be unbounded. */
  readonly label: string | undefined;
}

/** Maps any number of channels to a small set of labels. */
export class Destinations {
  readonly #known: readonly { readonly pattern: string; readonly template: string }[];
  readonly #plain = new Set<string>();

  constructor(channels: readonly ChannelLike[]) {
    this.#known = channels.map((one) => (isTyped(one) ? one : channel(one as string)));
  }

  /**
   * @param template That of the typed channel in use.
   * @param pattern That of the subscription which the message came through.
   */
  of(name: string, template?: string, pattern?: string): Destination {
    const label =
      template ??
      this.#known.find((one) => matches(one.pattern, name))?.template ??
      (pattern !== undefined && hasWildcard(pattern) ? pattern : this.#admit(name));
    return { name, label };
  }

  #admit(name: string): string | undefined {
    if (this.#plain.size < MAX_PLAIN_NAMES) this.#plain.add(name);
    return this.#plain.has(name) ? name : undefined;
  }
}
