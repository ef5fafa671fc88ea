/** Numbers as they are written in JSON. Everything here takes linear time, since a literal can fill a whole message. */

/** The time that `BigInt()` takes grows faster than the digits do, so longer integers are never converted. */
export const MAX_BIGINT_DIGITS = 10_000;

const INTEGER = /^-?\d+$/;
const PARTS = /^-?(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i;

/** Whether it has no fraction and no exponent. As in other languages, `1.0` and `1e30` are floating-point numbers. */
export const isInteger = (literal: string): boolean => INTEGER.test(literal);

/** The integer, or `undefined` for any other literal and for one beyond {@link MAX_BIGINT_DIGITS}. */
export function bigintOf(literal: string): bigint | undefined {
  const digits = literal.length - (literal[0] === '-' ? 1 : 0);
  return digits <= MAX_BIGINT_DIGITS && isInteger(literal) ? BigInt(literal) : undefined;
}

/** The magnitude as `digits` times ten to the `exponent`, with no zero at either end of `digits`. */
function decimalOf(literal: string): { digits: string; exponent: number } {
  const [, whole = '', fraction = '', exponent = '0'] = PARTS.exec(literal) ?? [];
  const all = whole + fraction;
  const start = all.search(/[1-9]/);
  if (start < 0) return { digits: '', exponent: 0 };
  let end = all.length;
  while (all[end - 1] === '0') end--;
  return { digits: all.slice(start, end), exponent: Number(exponent) + whole.length - end };
}

/** Whether reading it as a number and printing that gives another value. Zeros that only pad it do not count. */
export function losesDigits(literal: string): boolean {
  const number = Number(literal);
  if (!Number.isFinite(number)) return true;
  if (String(number) === literal) return false;
  const { digits, exponent } = decimalOf(literal);
  const equals = (other: string): boolean => {
    const decimal = decimalOf(other);
    return decimal.digits === digits && decimal.exponent === exponent;
  };
  if (equals(String(number))) return false;
  // C's "%.17g" prints 21.3 as 21.300000000000001. Those are the number's own digits.
  return !(exponent < 0 && digits.length <= 100 && equals(number.toPrecision(digits.length)));
}

/**
 * Puts quotes around the chosen numbers, so that `JSON.parse` keeps their digits: Node 20 gives a reviver no source text.
 *
 * @param json Valid JSON.
 * @returns `undefined` if none was chosen.
 */
export function quoteNumbers(json: string, isChosen: (literal: string) => boolean): string | undefined {
  const token = /"|-?\d[\d.eE+-]*/g;
  let quoted = '';
  let copied = 0;
  for (let match = token.exec(json); match; match = token.exec(json)) {
    const [literal] = match;
    if (literal === '"') token.lastIndex = endOfString(json, token.lastIndex);
    else if (isChosen(literal)) {
      quoted += `${json.slice(copied, match.index)}"${literal}"`;
      copied = token.lastIndex;
    }
  }
  return copied === 0 ? undefined : quoted + json.slice(copied);
}

/** The index after the closing quote. A regular expression would overflow its stack on a string with many escapes. */
function endOfString(json: string, start: number): number {
  for (let quote = json.indexOf('"', start); ; quote = json.indexOf('"', quote + 1)) {
    let backslashes = 0;
    while (json[quote - backslashes - 1] === '\\') backslashes++;
    if (backslashes % 2 === 0) return quote + 1;
  }
}
