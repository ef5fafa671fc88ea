/** The messages that a third-party client can write, in the form that wire.ts takes. */
import fc from 'fast-check';
import { anyBody } from '../../support/copies.js';
import { array, FIXED_TYPES, latin1, table, value } from './wire.js';

const bytes = (minLength, maxLength = minLength) => fc.uint8Array({ minLength, maxLength }).map(latin1);
const utf8 = fc.string({ unit: 'binary', maxLength: 12 }).map(latin1);
const short = fc.oneof({ weight: 4, arbitrary: utf8 }, bytes(0, 20), bytes(255));
const special = [
  '__proto__',
  'constructor',
  '!',
  '',
  '7',
  'tag',
  'tag',
  'message-id',
  'message-key',
  'content-encoding',
  'x-death',
  'x-delivery-count',
  'patchbus-CC',
];
const name = fc.oneof(short, fc.constantFrom(...special));
/** RabbitMQ cannot take an infinite number or NaN, whose first byte ends in seven ones. */
const isAccepted = (type, text) => !'fd'.includes(type) || (text.charCodeAt(0) & 0x7f) !== 0x7f;
const fixed = Object.entries(FIXED_TYPES).map(([type, size]) =>
  bytes(size)
    .filter((text) => isAccepted(type, text))
    .map((text) => value(type, text)),
);
const { field } = fc.letrec((tie) => ({
  field: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(...fixed),
    fc.tuple(fc.constantFrom('S', 'x'), short).map((parts) => value(...parts)),
    fc.array(tie('field'), { maxLength: 3 }).map(array),
    fc.array(fc.tuple(name, tie('field')), { maxLength: 3 }).map(table),
  ),
}));
const body = anyBody.map(latin1);
export const anyMessage = fc.record(
  {
    body,
    contentType: fc.oneof(short, fc.constantFrom('application/json', 'text/plain; charset=utf-16le')),
    contentEncoding: fc.oneof(short, fc.constantFrom('gzip', 'UTF-16LE')),
    headers: fc.array(fc.tuple(name, field), { maxLength: 8 }),
    deliveryMode: fc.constantFrom('\x01', '\x02'),
    priority: bytes(1),
    correlationId: short,
    messageId: short,
    timestamp: bytes(8),
    type: short,
    userId: fc.constant('guest'),
    appId: short,
    clusterId: short,
  },
  { requiredKeys: ['body'] },
);
/** Of the kind that the adapter's fast decoder reads, or nearly so. */
export const textMessage = fc.record(
  {
    body,
    contentType: utf8,
    contentEncoding: utf8,
    headers: fc.array(
      fc.tuple(
        name,
        short.map((text) => value('S', text)),
      ),
      { maxLength: 3 },
    ),
    deliveryMode: fc.constantFrom('\x01', '\x02'),
    correlationId: utf8,
    messageId: utf8,
  },
  { requiredKeys: ['body'] },
);
