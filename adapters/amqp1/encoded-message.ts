/**
 * Takes a message apart and puts one together without decoding its values. Decoding and encoding them with rhea would
 * change some: symbols that are not ASCII, values with several descriptors, and timestamps beyond a `Date`'s range.
 */
import { type Rhea, readSections, type Typed } from './client-internals.js';
import { codeOf, isBody, nameOf, type SectionName } from './sections.js';
import { plainText } from './values.js';

const [DESCRIBED, NULL, SMALL_ULONG, LIST32, MAP32] = [0x00, 0x40, 0x53, 0xd0, 0xd1];
/** The bytes of a fixed-width value, by the upper half of its type code, from 0x4 to 0x9. */
const FIXED_WIDTHS = [0, 1, 2, 4, 8, 16];
const FIRST_VARIABLE = 0xa0;
const FIRST_COMPOUND = 0xc0;

export interface Entry {
  readonly name: string;
  /** The key and its value. */
  readonly bytes: Buffer;
}

export interface EncodedMessage {
  readonly header: readonly (Buffer | undefined)[];
  readonly annotations: readonly Entry[];
  readonly properties: readonly (Buffer | undefined)[];
  readonly headers: readonly Entry[];
  /** The body's sections, and the footer, which may hold their hash or signature. */
  readonly body: readonly Buffer[];
}

/** Leaves out the delivery annotations, which are for one hop only. */
export function split(rhea: Rhea, bytes: Buffer): EncodedMessage {
  const decode = (value: Buffer): Typed => readSections(rhea, value)[0] as Typed;
  const sections = valuesIn(bytes, 0).map((section) => {
    const descriptor = section[0] === DESCRIBED ? decode(section.subarray(1, endOf(section, 1))) : undefined;
    return { section, name: nameOf({ descriptor }) };
  });
  const items = (wanted: SectionName): Buffer[] => {
    const found = sections.find(({ name }) => name === wanted);
    return found ? itemsOf(found.section) : [];
  };
  const entries = (wanted: SectionName): Entry[] =>
    items(wanted).flatMap((key, at, all) => {
      const value = at % 2 === 0 ? all[at + 1] : undefined;
      return value ? [{ name: plainText(decode(key)), bytes: Buffer.concat([key, value]) }] : [];
    });
  return {
    header: items('header'),
    annotations: entries('annotations'),
    properties: items('properties'),
    headers: entries('headers'),
    body: sections.filter(({ name }) => isBody(name) || name === 'footer').map(({ section }) => section),
  };
}

export function join({ header, annotations, properties, headers, body }: EncodedMessage): Buffer {
  const list = (name: SectionName, fields: EncodedMessage['header']): Buffer[] =>
    compound(
      name,
      LIST32,
      fields.length,
      Array.from(fields, (field) => field ?? Buffer.of(NULL)),
    );
  const map = (name: SectionName, entries: readonly Entry[]): Buffer[] =>
    entries.length === 0
      ? []
      : compound(
          name,
          MAP32,
          2 * entries.length,
          entries.map(({ bytes }) => bytes),
        );
  return Buffer.concat([
    ...list('header', header),
    ...map('annotations', annotations),
    ...list('properties', properties),
    ...map('headers', headers),
    ...body,
  ]);
}

function compound(name: SectionName, type: number, count: number, items: Buffer[]): Buffer[] {
  const content = Buffer.concat(items);
  const head = Buffer.from([DESCRIBED, SMALL_ULONG, codeOf(name), type, 0, 0, 0, 0, 0, 0, 0, 0]);
  head.writeUInt32BE(4 + content.length, 4);
  head.writeUInt32BE(count, 8);
  return [head, content];
}

/** The items of a section that is a list or a map. */
function itemsOf(section: Buffer): Buffer[] {
  const at = endOf(section, 1);
  const type = section[at] as number;
  // Its size and its count come before the items.
  return type < FIRST_COMPOUND ? [] : valuesIn(section, at + 1 + 2 * sizeWidth(type));
}

function valuesIn(bytes: Buffer, start: number): Buffer[] {
  const values: Buffer[] = [];
  for (let at = start; at < bytes.length; ) {
    const end = endOf(bytes, at);
    values.push(bytes.subarray(at, end));
    at = end;
  }
  return values;
}

const sizeWidth = (type: number): number => (type & 0x10 ? 4 : 1);

/** Where the value that starts at `at` ends. Throws if it is malformed. */
function endOf(bytes: Buffer, at: number): number {
  const type = bytes.readUInt8(at);
  if (type === DESCRIBED) return endOf(bytes, endOf(bytes, at + 1));
  const width = sizeWidth(type);
  const size = type < FIRST_VARIABLE ? FIXED_WIDTHS[(type >> 4) - 4] : width + bytes.readUIntBE(at + 1, width);
  if (size === undefined || at + size >= bytes.length) throw new RangeError('a value is malformed');
  return at + 1 + size;
}
