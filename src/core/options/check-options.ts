import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';

/** The values that one option accepts. */
export interface Rule {
  /** Completes "must be …". */
  readonly expected: string;
  accepts(value: unknown): boolean;
  /** Reads the option from a URL's query. An option without it cannot be given there. */
  parse?(text: string): unknown;
}

/** A rule for every option of `T`. */
export type Rules<T> = { readonly [Name in keyof T]-?: Rule };

/** The longest delay for `setTimeout`, which fires immediately if its delay overflows a signed 32-bit integer. */
export const MAX_DELAY = 2 ** 31 - 1;

const parseNumber = (text: string): number => (text.trim() === '' ? Number.NaN : Number(text));

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

const milliseconds = (min: number): Rule => ({
  expected: `a number of milliseconds from ${min} to ${MAX_DELAY}`,
  accepts: (value) => typeof value === 'number' && value >= min && value <= MAX_DELAY,
  parse: parseNumber,
});

/** Ready-made rules for {@link checkOptions}. */
export const rule = {
  boolean: {
    expected: 'true or false',
    accepts: (value) => typeof value === 'boolean',
    parse: (text) => (text === 'true' ? true : text === 'false' ? false : text),
  } as Rule,
  string: { expected: 'a string', accepts: (value) => typeof value === 'string' } as Rule,
  text: {
    expected: 'a non-empty string',
    accepts: (value) => typeof value === 'string' && value !== '',
    parse: (text) => text,
  } as Rule,
  /** Zero or more milliseconds. */
  delay: milliseconds(0),
  /** One or more milliseconds. */
  duration: milliseconds(1),
  date: { expected: 'a valid Date', accepts: (value) => value instanceof Date && !Number.isNaN(+value) } as Rule,
  function: { expected: 'a function', accepts: (value) => typeof value === 'function' } as Rule,
  object: { expected: 'an object', accepts: isRecord } as Rule,
  array: { expected: 'an array', accepts: Array.isArray } as Rule,
  signal: {
    expected: 'an AbortSignal',
    accepts: (value) => isRecord(value) && typeof value.addEventListener === 'function' && 'aborted' in value,
  } as Rule,
  anything: { expected: 'anything', accepts: () => true } as Rule,
  integer: (min: number, max?: number): Rule => ({
    expected: max === undefined ? `a whole number of at least ${min}` : `a whole number from ${min} to ${max}`,
    accepts: (value) =>
      Number.isSafeInteger(value) && (value as number) >= min && (value as number) <= (max ?? Infinity),
    parse: parseNumber,
  }),
  oneOf: (...values: readonly (string | number | boolean)[]): Rule => ({
    expected: values.map((value) => (typeof value === 'string' ? `'${value}'` : value)).join(' or '),
    accepts: (value) => (values as readonly unknown[]).includes(value),
    parse: (text) => values.find((value) => String(value) === text) ?? text,
  }),
  withMethods: (...names: readonly string[]): Rule => ({
    expected: `an object with the methods ${names.join(' and ')}`,
    accepts: (value) => isRecord(value) && names.every((name) => typeof value[name] === 'function'),
  }),
  either: (...rules: readonly Rule[]): Rule => ({
    expected: rules.map(({ expected }) => expected).join(', or '),
    accepts: (value) => rules.some((one) => one.accepts(value)),
  }),
};

/**
 * Throws `INVALID_OPTION` for an option that is unknown or has an invalid value; `undefined` counts as omitted. Values
 * never appear in the error, since one may be a secret.
 *
 * @param owner Names the call in the error, such as `'subscribe()'`.
 */
export function checkOptions(owner: string, options: unknown, rules: Readonly<Record<string, Rule>>): void {
  if (options === undefined) return;
  if (!isRecord(options)) throw new MessagingError('INVALID_OPTION', `The options of ${owner} must be an object.`);
  for (const name in options) {
    if (!Object.hasOwn(rules, name)) throw unknownOption(owner, name, Object.keys(rules));
    const value = options[name];
    const one = rules[name] as Rule;
    if (value !== undefined && !one.accepts(value)) {
      throw new MessagingError('INVALID_OPTION', `The option "${name}" of ${owner} must be ${one.expected}.`);
    }
  }
}

/** Throws `INVALID_OPTION` unless the argument that `what` names follows the rule. */
export function checkArgument(what: string, value: unknown, { accepts, expected }: Rule): void {
  if (!accepts(value)) throw new MessagingError('INVALID_OPTION', `${what} must be ${expected}.`);
}

export function unknownOption(owner: string, name: string, known: readonly string[]): MessagingError {
  const near = known.find((candidate) => isNear(candidate.toLowerCase(), name.toLowerCase()));
  const hint = near ? `Did you mean "${near}"?` : `It takes ${known.join(', ') || 'none'}.`;
  return new MessagingError('INVALID_OPTION', `${owner} has no option ${quote(name)}. ${hint}`);
}

/** Whether one word could be a typo for the other: they differ only in one run of at most two letters. */
function isNear(a: string, b: string): boolean {
  const shorter = Math.min(a.length, b.length);
  let head = 0;
  while (head < shorter && a[head] === b[head]) head++;
  let tail = 0;
  while (head + tail < shorter && a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  return head + tail >= 2 && Math.max(a.length, b.length) - head - tail <= 2;
}
