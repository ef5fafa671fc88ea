/** Channel names for brokers that separate levels with `.`. Brokers store these names, so they may not change. */
import { patternLevels } from '../../src/core/adapter/index.js';

/** How a channel spells a `/` that is part of one level of a dotted name. */
const SLASH = '%2F';

export function toDotted(channel: string): string {
  const name = channel.replaceAll('/', '.');
  return name.includes(SLASH) ? name.replaceAll(SLASH, '/') : name;
}

export function fromDotted(name: string): string {
  return (name.includes('/') ? name.replaceAll('/', SLASH) : name).replaceAll('.', '/');
}

/** A map from an option's entries, keyed as the core spells channels: it replaces each `.` with `/`. */
export function byChannel(entries: readonly (readonly [string, string])[]): Map<string, string> {
  return new Map(entries.map(([channel, value]) => [channel.replaceAll('.', '/'), value]));
}

/** In a dotted pattern, `*` matches one level and `#` zero or more. */
export function toDottedPattern(pattern: string): string {
  return patternLevels(pattern)
    .map((level) => (level === '+' ? '*' : toDotted(level)))
    .join('.');
}
