import { losesDigits } from '../codecs/number-literals.js';

/** Tests one property's value. */
export type ValueTest = (value: unknown) => boolean;

export const isPresent: ValueTest = (value) => value !== undefined && value !== null;

const has = (holder: unknown, key: string): holder is Record<string, unknown> =>
  typeof holder === 'object' && holder !== null && Object.hasOwn(holder, key);

export function propertyReader(name: string): (properties: unknown, topic: string) => unknown {
  if (name === 'event.topics') return (_properties, topic) => topic;
  const path = name.split('.');
  return (properties) => {
    if (has(properties, name)) return properties[name];
    let value = properties;
    for (const key of path) {
      if (!has(value, key)) return undefined;
      value = value[key];
    }
    return value;
  };
}

const normalise = (text: string): string => text.replace(/\s/g, '').toUpperCase().toLowerCase();

/** The value of a whole number in any decimal form, such as `+12`, `12.0` or `1.2e30`. */
function wholeNumberOf(text: string): bigint | undefined {
  const [, whole, fraction = '', exponent = '0'] = /^([+-]?\d+)(?:\.(\d*))?(?:e\+?(\d{1,3}))?$/i.exec(text) ?? [];
  const places = Number(exponent);
  if (whole === undefined || /[1-9]/.test(fraction.slice(places))) return undefined;
  return BigInt(whole + fraction.slice(0, places).padEnd(places, '0'));
}

/** Parses `text` in advance as each type that a property may have. A failed parse gives NaN, which never matches. */
export function comparison(operator: string, text: string): ValueTest {
  const trimmed = text.trim();
  const number = /^(0[box]|$)/i.test(trimmed) ? Number.NaN : Number(trimmed);
  const integer = wholeNumberOf(trimmed) ?? number;
  // A number that was rounded from this text is another integer, and must not match it.
  const exact = typeof integer === 'bigint' && losesDigits(String(integer)) ? integer : number;
  // Engines disagree about dates that are not ISO 8601.
  const time = /^\d{4}-\d\d/.test(trimmed) ? Date.parse(trimmed) : number;
  const boolean = trimmed.toLowerCase() === 'true';
  const normalised = normalise(text);
  const compare = <T>(actual: T, wanted: T): boolean =>
    (operator === '>=' || actual <= wanted) && (operator === '<=' || actual >= wanted);

  return anyElement((value) => {
    if (typeof value === 'string') {
      if (operator === '=') return value === text;
      return operator === '~=' ? normalise(value) === normalised : compare(value, text);
    }
    if (typeof value === 'number') return compare(value, exact);
    if (typeof value === 'boolean') return compare(value, boolean);
    if (typeof value === 'bigint') return compare(value, integer);
    return value instanceof Date && compare(value.getTime(), time);
  });
}

/** Matches `first*middle*…*last`. The earliest match of each part is always correct, so there is no backtracking. */
export function substrings([first = '', ...middle]: readonly string[], last: string): ValueTest {
  return anyElement((value) => {
    if (typeof value !== 'string' || !value.startsWith(first)) return false;
    let from = first.length;
    for (const part of middle) {
      const found = value.indexOf(part, from);
      if (found < 0) return false;
      from = found + part.length;
    }
    return value.length - last.length >= from && value.endsWith(last);
  });
}

const isList = (value: unknown): value is Iterable<unknown> =>
  typeof value === 'object' &&
  (Array.isArray(value) || value instanceof Set || (ArrayBuffer.isView(value) && Symbol.iterator in value));

function anyElement(test: ValueTest): ValueTest {
  return (value) => {
    if (!isList(value)) return test(value);
    // Iterative, because a payload's arrays may be nested deeply enough to overflow the stack, or contain themselves.
    const lists = new Set([value]);
    for (const list of lists) {
      for (const element of list) {
        if (isList(element)) lists.add(element);
        else if (test(element)) return true;
      }
    }
    return false;
  };
}
