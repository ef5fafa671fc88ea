/** JSON whose numbers stay as they were written, for whatever only passes data on. */
import { randomId } from '../ids/random-id.js';
import { QuotedJson } from './quoted-json.js';

let marks: { prefix: string; pattern: RegExp } | undefined;

/** A number passes through `JSON.stringify` as a string with this prefix. It is random, so that no data can hold it. */
function markOf(literal: string): string {
  if (!marks) {
    const prefix = randomId();
    marks = { prefix, pattern: new RegExp(`"${prefix}([^"]+)"`, 'g') };
  }
  return marks.prefix + literal;
}

function withoutMarks(json: string): string {
  // `JSON.stringify` gives `undefined` for a function, whatever its type says.
  return marks && json?.includes(marks.prefix) ? json.replace(marks.pattern, '$1') : json;
}

/** A number that would be written otherwise after `JSON.parse`. It must never reach the application. */
export class JsonNumber {
  readonly literal: string;

  constructor(literal: string) {
    this.literal = literal;
  }

  toJSON(): string {
    return markOf(this.literal);
  }
}

const printsOtherwise = (literal: string): boolean => String(Number(literal)) !== literal;

/** `parsed`, which `JSON.parse` made of `json`, with a {@link JsonNumber} for each number that needs one. */
export function keepLiterals(json: string, parsed: unknown): unknown {
  const quoted = QuotedJson.of(json, parsed, printsOtherwise);
  return quoted ? quoted.map((literal) => new JsonNumber(literal)) : parsed;
}

/** `JSON.stringify` that writes as a number each {@link JsonNumber}, and each bigint that has no `toJSON`. */
export function stringifyNumbers(value: unknown): string {
  try {
    return withoutMarks(JSON.stringify(value));
  } catch {
    // A replacer is slow, so it is used only once a bigint may have been met. Any other fault is thrown again.
    return stringifyBigints(value, false);
  }
}

/** `JSON.stringify` that writes a bigint as a number, and with `overToJson` even if it has a `toJSON`. */
export function stringifyBigints(value: unknown, overToJson: boolean): string {
  const json = JSON.stringify(value, function (this: Record<string, unknown>, key, field: unknown) {
    const given = overToJson && typeof this[key] === 'bigint' ? this[key] : field;
    return typeof given === 'bigint' ? markOf(String(given)) : given;
  });
  return withoutMarks(json);
}
