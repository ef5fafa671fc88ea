import { matches } from '../../core/channels/matcher.js';
import type { Message } from '../../core/extension.js';
import { compileFilter } from '../../core/filters/filter.js';
import { type EncodedMessage, fieldsOf } from '../output/payload.js';

export type Search = (message: EncodedMessage & Pick<Message, 'headers' | 'key'>) => boolean;

const WILDCARD_LEVEL = /(?:^|\/)(?:\+(?:\/|$)|[*#]$)/;

/** Reads the filter box: an OSGi filter, a pattern, or text to find anywhere. Throws `INVALID_FILTER`. */
export function compileSearch(query: string): Search {
  if (query === '') return () => true;
  if (query.startsWith('(')) {
    const filter = compileFilter(query);
    return (message) => filter(fieldsOf(message), message.channel);
  }
  if (WILDCARD_LEVEL.test(query)) return ({ channel }) => matches(query, channel);
  const wanted = query.toLowerCase();
  const holds = (text: string): boolean => text.toLowerCase().includes(wanted);
  return ({ channel, key = '', headers, body }) =>
    holds(channel) ||
    holds(key) ||
    Object.entries(headers).some(([name, value]) => holds(`${name}=${value}`)) ||
    holds(Buffer.from(body.buffer, body.byteOffset, body.length).toString());
}
