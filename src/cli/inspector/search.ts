import { matches } from '../../core/channels/matcher.js';
import { compileFilter } from '../../core/filters/filter.js';
import { type Content, fieldsOf } from '../output/payload.js';

/** What the inspector knows of a message. A header that stands twice has two entries. */
export interface Searchable extends Content {
  readonly key: string | undefined;
  readonly headerList: readonly (readonly [name: string, value: string])[];
}

export type Search = (message: Searchable) => boolean;

const WILDCARD_LEVEL = /(?:^|\/)(?:\+(?:\/|$)|[*#]$)/;

/** Reads the filter box: an OSGi filter, a pattern, or text to find anywhere. Throws `INVALID_FILTER`. */
export function compileSearch(query: string): Search {
  if (query === '') return () => true;
  if (query.startsWith('(')) {
    const filter = compileFilter(query);
    return (message) => filter(fieldsOf(message).fields, message.channel);
  }
  if (WILDCARD_LEVEL.test(query)) return ({ channel }) => matches(query, channel);
  const wanted = query.toLowerCase();
  const holds = (text: string): boolean => text.toLowerCase().includes(wanted);
  return ({ channel, key = '', headerList, body }) =>
    holds(channel) ||
    holds(key) ||
    headerList.some(([name, value]) => holds(`${name}=${value}`)) ||
    holds(Buffer.from(body.buffer, body.byteOffset, body.length).toString());
}
