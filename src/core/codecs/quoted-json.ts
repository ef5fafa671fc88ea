import { mapLeaves, type Place } from './map-leaves.js';
import { isInteger, quoteNumbers } from './number-literals.js';

/** Parsed JSON, together with the literals of some of its numbers. */
export class QuotedJson {
  readonly #parsed: unknown;
  readonly #quoted: unknown;

  /** Returns `undefined` if no number of `json` is chosen. `parsed` is what `JSON.parse` made of it. */
  static of(json: string, parsed: unknown, isChosen: (literal: string) => boolean): QuotedJson | undefined {
    const quoted = quoteNumbers(json, isChosen);
    return quoted === undefined ? undefined : new QuotedJson(parsed, JSON.parse(quoted));
  }

  private constructor(parsed: unknown, quoted: unknown) {
    this.#parsed = parsed;
    this.#quoted = quoted;
  }

  /** A new copy of the data, in which `convert` has made each chosen number from its literal. */
  map(convert: (literal: string, place: Place) => unknown): unknown {
    return mapLeaves(this.#parsed, this.#quoted, (value, twin, place) =>
      typeof value === 'number' && typeof twin === 'string' ? convert(twin, place) : value,
    );
  }
}

/** Returns `parsed`, or a {@link QuotedJson} if it has an integer from 2^53 up or a number that overflowed. */
export function keepLargeNumbers(json: string, parsed: unknown): unknown {
  return (mayHoldLargeNumber(parsed, 0) && QuotedJson.of(json, parsed, isLarge)) || parsed;
}

function isLarge(literal: string): boolean {
  const size = Math.abs(Number(literal));
  return size > Number.MAX_SAFE_INTEGER && (size === Number.POSITIVE_INFINITY || isInteger(literal));
}

/** Deeper data goes to the scan of the text, which needs no stack. */
const MAX_DEPTH = 100;

/** All JSON passes through this. It looks at the parsed values and not the text, so that strings cost nothing. */
function mayHoldLargeNumber(value: unknown, depth: number): boolean {
  // Small enough to be inlined, so that only a container costs a call.
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return typeof value === 'object' && value !== null && mayContainLargeNumber(value, depth + 1);
}

function mayContainLargeNumber(container: object, depth: number): boolean {
  if (depth > MAX_DEPTH) return true;
  if (Array.isArray(container)) {
    for (let index = 0; index < container.length; index++) if (mayHoldLargeNumber(container[index], depth)) return true;
  } else {
    for (const name in container)
      if (mayHoldLargeNumber((container as Record<string, unknown>)[name], depth)) return true;
  }
  return false;
}
