import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { comparison, isPresent, propertyReader, substrings, type ValueTest } from './values.js';

/** A compiled filter. `properties` may be any payload; one that is not an object has no properties. */
export type Filter = (properties: unknown, topic: string) => boolean;

const MAX_LENGTH = 8192;
const MAX_DEPTH = 64;

/**
 * Compiles a filter in the language of OSGi Core 3.2.7. Throws `INVALID_FILTER` with the position, counted from 0.
 *
 * @example
 * const large = compileFilter('(&(amount>=100)(event.topics=orders/*))');
 * large({ amount: 120 }, 'orders/created'); // true
 */
export function compileFilter(text: string): Filter {
  if (typeof text !== 'string') {
    throw new MessagingError('INVALID_FILTER', 'A filter must be a string, such as "(amount>=100)".');
  }
  let at = 0;

  const fail = (why: string): never => {
    throw new MessagingError('INVALID_FILTER', `The filter ${quote(text)} is not valid at position ${at}: ${why}.`);
  };

  /** Moves past white space, and returns the character there. */
  const peek = (): string | undefined => {
    while (text[at]?.trim() === '') at++;
    return text[at];
  };

  const expect = (character: string): void => {
    if (peek() !== character) fail(`expected "${character}"`);
    at++;
  };

  const filter = (depth: number): Filter => {
    if (depth > MAX_DEPTH) fail(`it may nest at most ${MAX_DEPTH} deep`);
    expect('(');
    const operator = peek();
    const start = at++;
    let result: Filter;
    // OSGi lets a name begin with "&", "|" or "!", so these are operators only before a parenthesis.
    if ((operator === '&' || operator === '|' || operator === '!') && (peek() === '(' || text[at] === ')')) {
      const first = filter(depth + 1);
      const operands = [first];
      while (operator !== '!' && peek() === '(') operands.push(filter(depth + 1));
      result = operator === '!' ? negate(first) : combine(operands, operator === '|');
    } else {
      at = start;
      result = item();
    }
    expect(')');
    return result;
  };

  const item = (): Filter => {
    const start = at;
    while (at < text.length && !'=<>~()'.includes(text[at] as string)) at++;
    const name = text.slice(start, at).trim();
    if (!name) fail('expected the name of a property');
    const operator = text[at] === '=' ? '=' : text.slice(at, at + 2);
    if (!['=', '~=', '>=', '<='].includes(operator)) {
      fail('expected "=", "~=", ">=" or "<="; write a>1 as (&(a>=1)(!(a=1)))');
    }
    at += operator.length;
    const read = propertyReader(name);
    const test = value(operator);
    return (properties, topic) => test(read(properties, topic));
  };

  const value = (operator: string): ValueTest => {
    const start = at;
    const beforeStars: string[] = [];
    let rest = '';
    for (; at < text.length && text[at] !== ')'; at++) {
      if (text[at] === '(') fail('write "(" in a value as "\\("');
      if (text[at] === '*' && operator === '=') {
        beforeStars.push(rest);
        rest = '';
      } else {
        if (text[at] === '\\' && at + 1 < text.length) at++;
        rest += text[at];
      }
    }
    if (beforeStars.length > 0) {
      return text.slice(start, at).trimEnd() === '*' ? isPresent : substrings(beforeStars, rest);
    }
    if (!rest && operator !== '=') fail('expected a value');
    return comparison(operator, rest);
  };

  if (text.length > MAX_LENGTH) {
    at = MAX_LENGTH;
    fail(`it may have at most ${MAX_LENGTH} characters`);
  }
  const whole = filter(1);
  if (peek() !== undefined) fail('expected the end; join filters with (&…) or (|…)');
  return whole;
}

function negate(filter: Filter): Filter {
  return (properties, topic) => !filter(properties, topic);
}

/** Short-circuits on the first operand that returns `decisive`: `true` gives OR, and `false` gives AND. */
function combine(operands: readonly Filter[], decisive: boolean): Filter {
  return (properties, topic) => {
    for (const operand of operands) if (operand(properties, topic) === decisive) return decisive;
    return !decisive;
  };
}

/**
 * Escapes text so that a filter treats it as a literal value.
 *
 * @example
 * events.subscribe('orders/*', handler, { filter: `(customer=${escapeFilterValue(name)})` });
 */
export function escapeFilterValue(value: string): string {
  return String(value).replace(/[\\*()]/g, '\\$&');
}
