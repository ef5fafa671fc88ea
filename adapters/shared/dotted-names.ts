/** Channels as brokers spell them that split levels with `.`. Brokers store these names, so they may not change. */
import { patternLevels } from '../../src/core/adapter/index.js';

/** Stands in a channel for a `/` inside one word of a dotted name. */
const SLASH = '%2F';

export function toDotted(channel: string): string {
  const name = channel.replaceAll('/', '.');
  return name.includes(SLASH) ? name.replaceAll(SLASH, '/') : name;
}

export function fromDotted(name: string): string {
  return (name.includes('/') ? name.replaceAll('/', SLASH) : name).replaceAll('.', '/');
}

/** There, `*` is one level and `#` none or more. */
export function toDottedPattern(pattern: string): string {
  return patternLevels(pattern)
    .map((level) => (level === '+' ? '*' : toDotted(level)))
    .join('.');
}
