/** AMQP messages of any shape, written and read with rhea's types, so that a changed type shows. */
import { once } from 'node:events';
import fc from 'fast-check';
import rhea from 'rhea';
import { receiveUndecoded } from '../../../adapters/amqp1/client-internals.js';
import { anyBody } from '../../support/copies.js';

const { types } = rhea;
const CODES = {
  header: 0x70,
  annotations: 0x72,
  properties: 0x73,
  headers: 0x74,
  data: 0x75,
  sequence: 0x76,
  value: 0x77,
  footer: 0x78,
};

const bytes = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map((all) => Buffer.from(all));
const text = fc.string({ unit: 'binary', maxLength: 12 });
const string = text.map(types.wrap_string);
const symbol = fc.string({ maxLength: 12 }).map(types.wrap_symbol);
const binary = anyBody.map(types.wrap_binary);
const timestamp = fc.integer({ min: 0, max: 2 ** 42 }).map(types.Timestamp);
const id = fc.oneof(string, bytes(8).map(types.Ulong), bytes(16).map(types.Uuid), binary);
const simple = fc.oneof(
  id,
  symbol,
  timestamp,
  fc.constantFrom(null, true, false).map(types.wrap),
  fc.integer({ min: -128, max: 127 }).chain((n) => fc.constantFrom(types.Byte(n), types.Short(n), types.Int(n))),
  fc.nat(255).chain((n) => fc.constantFrom(types.Ubyte(n), types.Ushort(n), types.Uint(n), types.CharUTF32(n))),
  bytes(8).map(types.Long),
  bytes(8).map(types.Decimal64),
  fc.float().map(types.Float),
  fc.double().map(types.Double),
);
const mapOf = (names, wrapName, values) =>
  fc
    .uniqueArray(fc.tuple(names, values), { selector: ([name]) => name, maxLength: 5 })
    .map((entries) => types.Map32(entries.flatMap(([name, value]) => [wrapName(name), value])));
const list = fc.array(simple, { maxLength: 4 }).map(types.List32);
const array = fc.array(fc.integer(), { minLength: 1 }).map((all) => types.wrap_array(all, types.Int.typecode));
const value = fc.oneof(simple, list, array, mapOf(text, types.wrap_string, fc.oneof(simple, list)));
const annotations = mapOf(fc.string({ maxLength: 5 }), (name) => types.wrap_symbol(`x-opt-${name}`), value);
const headerNames = fc.oneof(text, fc.constantFrom('1', '__proto__', 'message-id', 'message-key', 'JMSType', 'mqtt.x'));
const none = fc.constant(types.Null());
const fields = (...all) => fc.tuple(...all.map((one) => fc.oneof(none, one))).map(types.List32);
const some = (name, content) =>
  fc.array(content, { minLength: 1, maxLength: 3 }).map((all) => all.map((one) => [name, one]));

/** A list of `[section name, content]`. It has no reply address and no expiry, which the two kinds of copy treat differently. */
export const anyMessage = fc
  .record({
    header: fc.nat(9).map((priority) => types.List32([types.True(), types.Ubyte(priority)])),
    annotations,
    properties: fields(
      id,
      binary,
      none,
      string,
      none,
      id,
      symbol,
      symbol,
      none,
      timestamp,
      string,
      fc.nat().map(types.Uint),
      string,
    ),
    headers: mapOf(headerNames, types.wrap_string, simple),
    body: fc.oneof(
      some('data', binary),
      some('sequence', list),
      value.map((one) => [['value', one]]),
    ),
    footer: fc.option(annotations),
  })
  .map(({ body, footer, ...rest }) => [...Object.entries(rest), ...body, ...(footer ? [['footer', footer]] : [])]);

function written(typed, descriptor) {
  const writer = new types.Writer();
  writer.write(Object.assign(Object.create(typed), { descriptor }));
  return writer.toBuffer();
}

export const encode = (sections) =>
  Buffer.concat(sections.map(([name, content]) => written(content, types.wrap_ulong(CODES[name]))));

/** Each field, entry and body section of an encoded message as hex, except what every copy sets or adds. */
export function partsOf(encoded) {
  const [reader, parts] = [new types.Reader(encoded), []];
  const next = () => {
    const start = reader.position;
    return [reader.read(), encoded.toString('hex', start, reader.position)];
  };
  while (reader.remaining()) {
    const start = reader.position;
    const [section, hex] = next();
    const name = Object.keys(CODES).find((one) => CODES[one] === section.descriptor.value);
    if (section.descriptor.value >= CODES.data) {
      parts.push(`${name} ${hex}`);
      continue;
    }
    reader.position = start;
    reader.read_constructor();
    reader.read_size_count(section.type.width);
    const items = section.value.map(next);
    for (const [at, [item, itemHex]] of items.entries()) {
      if (types.is_list(section)) {
        if (item.value !== null && !(name === 'properties' && at === 2)) parts.push(`${name} ${at} ${itemHex}`);
      } else if (at % 2 === 0 && !/^(dead-letter-|patchbus-|x-opt-jms-dest$)/.test(item.value)) {
        parts.push(`${name} ${item.value} ${items[at + 1][1]}`);
      }
    }
  }
  return parts;
}

/** The bytes of each message that a plain rhea link gets from a topic. */
export async function receiveEncoded(t, address) {
  const session = (await t.raw()).create_session();
  session.begin();
  receiveUndecoded(session);
  const [receiver, messages] = [session.open_receiver({ source: { address, capabilities: ['topic'] } }), []];
  receiver.on('message', ({ message }) => messages.push(message));
  await once(receiver, 'receiver_open');
  return messages;
}
