import { checkChannel, checkPattern } from '../channels/names.js';
import { type ChannelLike, isTyped, nameOf, type Params, paramsReader, patternOf } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { Link } from './connection/reconnecting-connection.js';

/** Turns what users call a channel into a name that this broker can carry, or throws `INVALID_CHANNEL`. */
export class Addresses {
  readonly #link: Link;

  constructor(link: Link) {
    this.#link = link;
  }

  channel(target: ChannelLike): string {
    const name = this.#respelt(target, nameOf(target));
    checkChannel(name);
    return this.#carried(name);
  }

  pattern(target: ChannelLike): string {
    const pattern = this.#respelt(target, patternOf(target));
    checkPattern(pattern);
    return this.#carried(pattern);
  }

  paramsReader(target: ChannelLike): (channel: string) => Params {
    return paramsReader(isTyped(target) ? this.#respelt(target, target.template) : '');
  }

  #respelt(target: ChannelLike, name: string): string {
    if (!this.#link.capabilities.dotSeparator || typeof name !== 'string' || !name.includes('.')) return name;
    if (isTyped(target) && Object.values(target.values).some((value) => value?.includes('.'))) {
      throw this.#refusal(name, 'a parameter\'s value may hold no ".", which separates levels there');
    }
    return name.replaceAll('.', '/');
  }

  #carried(name: string): string {
    const { adapter, known } = this.#link;
    const why = adapter.checkName?.(name);
    // Before the first connection it is open whether the broker reads a dot as a separator.
    if (why && (known || adapter.checkName?.(name.replaceAll('.', '/')))) throw this.#refusal(name, why);
    return name;
  }

  #refusal(name: string, why: string): MessagingError {
    const text = `${this.#link.adapter.name} cannot carry the channel ${quote(name)}: ${why}.`;
    return new MessagingError('INVALID_CHANNEL', text);
  }
}
