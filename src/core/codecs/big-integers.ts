import { MessagingError } from '../errors/messaging-error.js';
import type { Reporter } from '../errors/reporter.js';
import { printable, quote } from '../errors/text.js';
import { BoundedSet } from '../ids/bounded-set.js';
import { JsonNumber } from './json-number.js';
import { mapLeaves, type Place, pathOf } from './map-leaves.js';
import { bigintOf, isInteger, losesDigits, MAX_BIGINT_DIGITS } from './number-literals.js';
import { QuotedJson } from './quoted-json.js';

export type BigIntegerOption = 'bigint' | 'string' | undefined;

/**
 * Who reads the data, which decides what a large integer becomes.
 *
 * - `'handler'`: what the option `bigIntegers` says.
 * - `'event'`: the same, except that without the option an integer that a number would change is a bigint.
 * - `'filter'`: a bigint. Nothing is reported or refused.
 */
export type Reader = 'handler' | 'event' | 'filter';

const CHANNELS_REMEMBERED = 1000;
/** Warnings about further channels share one rate limit. */
const CHANNELS_WARNED_AT_ONCE = 20;

/** Gives each reader the large numbers of a message in its own form, and reports those that are rounded. */
export class BigIntegers {
  readonly #option: BigIntegerOption;
  readonly #reporter: Reporter | undefined;
  readonly #warned = new BoundedSet(CHANNELS_REMEMBERED);
  /** Each retry decodes its message anew, and must not count it again. */
  readonly #counted = new WeakSet<object>();
  #warnings = 0;

  constructor(option: BigIntegerOption, reporter: Reporter | undefined) {
    this.#option = option;
    this.#reporter = reporter;
  }

  /**
   * The data for this reader. Throws `DECODE`.
   *
   * @param decoded What `Codecs.decodePacket` returned.
   * @param message Is counted as altered at most once.
   */
  dataOf(decoded: unknown, reader: Reader, channel: string, message: object): unknown {
    if (!(decoded instanceof QuotedJson)) return decoded;
    return decoded.map((literal, place) => {
      const value = this.#convert(literal, place, reader, channel);
      if (reader !== 'filter' && typeof value === 'number' && losesDigits(literal)) {
        this.#report(literal, place, channel, message);
      }
      return value;
    });
  }

  /**
   * A copy of `data`, which a handler's reading of `decoded` has become after middleware and schemas. Each large number
   * that they left as it was is put in this reader's form.
   */
  restore(data: unknown, decoded: unknown, reader: Reader, channel: string): unknown {
    if (!(decoded instanceof QuotedJson)) return data;
    const literals = decoded.map((literal) => new JsonNumber(literal));
    return mapLeaves(data, literals, (value, twin, place) => {
      if (!(twin instanceof JsonNumber)) return value;
      const unchanged = value === (this.#option === 'string' ? twin.literal : Number(twin.literal));
      return unchanged ? this.#convert(twin.literal, place, reader, channel) : value;
    });
  }

  #convert(literal: string, place: Place, reader: Reader, channel: string): unknown {
    if (reader === 'filter') return bigintOf(literal) ?? Number(literal);
    const form = this.#option ?? (reader === 'event' && losesDigits(literal) ? 'bigint' : 'number');
    if (form === 'number' || !isInteger(literal)) return Number(literal);
    const value = form === 'string' ? literal : bigintOf(literal);
    if (value !== undefined) return value;
    const text = `${subjectOf(place, channel)} has more than ${MAX_BIGINT_DIGITS} digits, too many for a bigint.`;
    throw new MessagingError('DECODE', `${text} Connect with bigIntegers: 'string' to read it.`);
  }

  #report(literal: string, place: Place, channel: string, message: object): void {
    if (!this.#reporter || this.#counted.has(message)) return;
    this.#counted.add(message);
    if (this.#warned.has(channel)) {
      this.#reporter.counts.altered++;
      return;
    }
    this.#warned.add(channel);
    const text = isInteger(literal)
      ? "is an integer beyond 2^53, and was rounded. Connect with bigIntegers: 'bigint' or 'string' to keep it exact"
      : 'is too large for a number, and was read as infinite. Send it as a string, or read it from message.body';
    const key = `large numbers ${Math.min(this.#warnings++, CHANNELS_WARNED_AT_ONCE)}`;
    this.#reporter.warn(`${subjectOf(place, channel)} ${text}.`, { key, altered: 1 });
  }
}

function subjectOf(place: Place, channel: string): string {
  return `In a message on ${quote(channel)}, ${printable(pathOf(place), 200)}`;
}
