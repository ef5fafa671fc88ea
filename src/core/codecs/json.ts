import { stringifyBigints } from './json-number.js';

/** What becomes of a bigint. Unless it is `'number'`, the application's `BigInt.prototype.toJSON` comes first. */
export type BigintWriting = 'refuse' | 'number-unless-toJSON' | 'number';

/** Thrown for a bigint that has no JSON form, so that the error can name the option that gives it one. */
export class BigintRefused extends TypeError {}

const IS_BIGINT = ' is a bigint';
const bigintHasToJson = (): boolean => 'toJSON' in BigInt.prototype;

/**
 * `JSON.stringify`, except that it throws for values that JSON would drop or corrupt. It allows a property that is
 * `undefined`, which reads back the same, and a value that defines its own `toJSON`.
 */
export function strictJson(value: unknown, bigints: BigintWriting): string {
  // Stringify first: it throws on cycles, which `findUnsupported` would follow for ever.
  let text: string;
  let refuseBigint = false;
  try {
    text = bigints === 'number' && bigintHasToJson() ? stringifyBigints(value, true) : JSON.stringify(value);
  } catch {
    // A replacer is slow, so it is used only once a bigint may have been met. Any other fault is thrown again.
    text = stringifyBigints(value, bigints === 'number');
    refuseBigint = bigints === 'refuse';
  }
  const problem = findUnsupported(value, true, refuseBigint);
  if (problem?.endsWith(IS_BIGINT)) throw new BigintRefused(`data${problem}`);
  if (problem) throw new TypeError(`data${problem}, which JSON cannot carry`);
  return text;
}

/** The path to the first bad value and what it is, such as `.items[2] is a Map`. */
export function findUnsupported(value: unknown, useToJson = true, refuseBigint = false): string | undefined {
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return undefined;
    case 'bigint':
      return refuseBigint ? IS_BIGINT : undefined;
    case 'number':
      return Number.isFinite(value) ? undefined : ` is ${value}`;
    case 'object':
      return value === null ? undefined : findUnsupportedInObject(value, useToJson, refuseBigint);
    default:
      return value === undefined ? ' is undefined' : ` is a ${typeof value}`;
  }
}

function findUnsupportedInObject(value: object, useToJson: boolean, refuseBigint: boolean): string | undefined {
  const { toJSON } = value as { toJSON?: unknown };
  if (useToJson && typeof toJSON === 'function') {
    if (ArrayBuffer.isView(value)) return ' is bytes';
    if (value instanceof Date && Number.isNaN(value.getTime())) return ' is an invalid Date';
    return findUnsupported(toJSON.call(value), false, refuseBigint);
  }
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const problem = findUnsupported(value[index], true, refuseBigint);
      if (problem) return `[${index}]${problem}`;
    }
    return undefined;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) {
    // Built-in types keep their contents where JSON does not look; instances of ordinary classes report "Object".
    const type = Object.prototype.toString.call(value).slice(8, -1);
    if (type !== 'Object') return ` is of type ${type}`;
  }
  for (const name of Object.keys(value)) {
    const field = (value as Record<string, unknown>)[name];
    // Most fields are of these kinds, and need not cost a call.
    if (typeof field === 'string' || typeof field === 'boolean' || field === undefined || Number.isFinite(field))
      continue;
    const problem = findUnsupported(field, true, refuseBigint);
    if (problem) return `.${name}${problem}`;
  }
  return undefined;
}
