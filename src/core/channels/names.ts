import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';

export const MAX_NAME_LENGTH = 1024;
export const MAX_LEVELS = 64;

/** The first level of the library's own channels, which carry replies and cancellations. */
export const INTERNAL_PREFIX = '_patchbus/';
/** This prefix plus a request's channel is where that request's cancellation and flow-control credits are sent. */
export const CONTROL_PREFIX = `${INTERNAL_PREFIX}control/`;
/** The group under which the broker keeps each `dead-letter/<group>`. */
export const DEAD_LETTER_GROUP = 'dead-letter';
/** Where a group's dead letters go by default. Brokers store this name, so it may not change. */
export const defaultDeadLetterChannel = (group: string): string => `dead-letter/${group}`;

const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u;
/** `*` is a wildcard only as a whole level. Devices use it in names, as in `heat_*C`. */
const WILDCARD = /[+#]|(?:^|\/)\*(?:\/|$)/;
const GLOB = /[^/]\*(?:\/|$)|(?:^|\/)\*[^/]/;
/** Matches most names, and only valid ones, so that they can skip the slower checks. */
const PORTABLE = /^[A-Za-z0-9][\w/-]{0,63}$/;

export const MUST_FILL_LEVEL = 'a wildcard must fill its level, as in "orders/+/created" or "orders/*"';

/** Whether a channel or pattern is one of the library's own. */
export function isInternal(name: string): boolean {
  return name.startsWith(INTERNAL_PREFIX);
}

/** Whether a name is a pattern rather than one channel. */
export function hasWildcard(name: string): boolean {
  return WILDCARD.test(name);
}

/** Whether a level starts or ends with `*`, as `orders*` does, which its writer probably took for a wildcard. */
export function looksLikeGlob(name: string): boolean {
  return GLOB.test(name);
}

/** Throws `INVALID_CHANNEL` unless `name` is one concrete channel that an application may use. */
export function checkChannel(name: unknown): asserts name is string {
  if (typeof name === 'string' && PORTABLE.test(name)) return;
  checkName('channel', name);
  if (hasWildcard(name)) throw invalid('channel', name, '"+", "*" and "#" are wildcards, for subscribing only');
}

/** Throws `INVALID_CHANNEL` unless `pattern` is a channel, perhaps with wildcards, that an application may use. */
export function checkBrokerPattern(pattern: unknown): asserts pattern is string {
  checkName('pattern', pattern);
  const levels = pattern.split('/');
  levels.forEach((level, index) => {
    if (level.length > 1 && hasWildcard(level)) throw invalid('pattern', pattern, MUST_FILL_LEVEL);
    if ((level === '*' || level === '#') && index < levels.length - 1) {
      throw invalid('pattern', pattern, `"${level}" may only come last; use "+" for one level in the middle`);
    }
  });
}

/** As {@link checkBrokerPattern}, for names that the application chooses itself: there `orders*` is a mistake. */
export function checkPattern(pattern: unknown): asserts pattern is string {
  checkBrokerPattern(pattern);
  if (looksLikeGlob(pattern)) throw invalid('pattern', pattern, MUST_FILL_LEVEL);
}

function checkName(what: string, name: unknown): asserts name is string {
  if (typeof name !== 'string' || name === '') {
    throw new MessagingError('INVALID_CHANNEL', `A ${what} must be a non-empty string, such as "orders/created".`);
  }
  if (name.length > MAX_NAME_LENGTH) throw invalid(what, name, `it may have at most ${MAX_NAME_LENGTH} characters`);
  if (name.split('/').length > MAX_LEVELS) throw invalid(what, name, `it may have at most ${MAX_LEVELS} levels`);
  if (UNPRINTABLE.test(name)) throw invalid(what, name, 'it may hold no control characters or broken Unicode');
  if (isInternal(`${name}/`)) throw invalid(what, name, `"${INTERNAL_PREFIX}" is kept for the library's own channels`);
}

function invalid(what: string, name: string, why: string): MessagingError {
  return new MessagingError('INVALID_CHANNEL', `The ${what} ${quote(name)} is not valid: ${why}.`);
}
