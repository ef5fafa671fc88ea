import { checkBrokerPattern, checkChannel } from '../channels/names.js';
import { type ChannelLike, isTyped, nameOf, type Params, paramsReader, patternOf } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { ReconnectingConnection } from './connection/reconnecting-connection.js';

/** Turns what users call a channel into a name that this broker can carry, or throws `INVALID_CHANNEL`. */
export class ChannelResolver {
  readonly #connection: ReconnectingConnection;

  constructor(connection: ReconnectingConnection) {
    this.#connection = connection;
  }

  channel(target: ChannelLike): string {
    const name = this.#normalise(target, nameOf(target));
    checkChannel(name);
    return this.#checkSupported(name);
  }

  pattern(target: ChannelLike): string {
    const pattern = this.#normalise(target, patternOf(target));
    checkBrokerPattern(pattern);
    return this.#checkSupported(pattern);
  }

  paramsReader(target: ChannelLike): (channel: string) => Params {
    return paramsReader(isTyped(target) ? this.#normalise(target, target.template) : '');
  }

  #normalise(target: ChannelLike, name: string): string {
    if (!this.#connection.capabilities.dotSeparator || typeof name !== 'string' || !name.includes('.')) return name;
    if (isTyped(target) && Object.values(target.values).some((value) => value?.includes('.'))) {
      throw this.#invalid(name, 'a parameter\'s value may hold no ".", which separates levels there');
    }
    return name.replaceAll('.', '/');
  }

  #checkSupported(name: string): string {
    const { adapter, hasConnected } = this.#connection;
    const why = adapter.checkName?.(name);
    // Before the first connection it is not known whether the broker reads a dot as a separator.
    if (why && (hasConnected || adapter.checkName?.(name.replaceAll('.', '/')))) throw this.#invalid(name, why);
    return name;
  }

  #invalid(name: string, why: string): MessagingError {
    const text = `${this.#connection.adapter.name} cannot carry the channel ${quote(name)}: ${why}.`;
    return new MessagingError('INVALID_CHANNEL', text);
  }
}
