import { hasWildcard } from '../../core/channels/names.js';
import type { TypedChannel } from '../../core/channels/typed-channel.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { Separator } from './servers.js';

/** A channel's address with the broker's separator, and the names of its unfilled parameters. */
export function addressOf({ template, pattern }: TypedChannel, separator: Separator) {
  const invalid = (why: string): MessagingError =>
    new MessagingError('INVALID_CHANNEL', `The channel ${quote(template)} has no AsyncAPI address: ${why}.`);
  if (hasWildcard(template)) throw invalid('it has no wildcards, so name each level, as in "orders/{region}"');
  const filled = pattern.split('/');
  const names: string[] = [];
  const levels = template.split('/').map((level, index) => {
    const value = filled[index] as string;
    if (value === '+') {
      names.push(level.slice(1, -1));
      return level;
    }
    if (/[{}?]/.test(value)) throw invalid('an address may hold no "?", and braces only around a parameter');
    if (value !== level && value.includes(separator)) {
      throw invalid(`a parameter's value may hold no "${separator}", which separates levels on that broker`);
    }
    return value;
  });
  return { address: levels.join(separator), names };
}
