import { randomBytes } from 'node:crypto';
import { type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { JsonNumber, keepLiterals } from '../../../core/codecs/json-number.js';
import { isRecord, type Rule, rule } from '../../../core/options/check-options.js';

/** A WAMP message: its type, and its fields. */
export type WampMessage = readonly [type: number, ...fields: unknown[]];

export const { string } = rule;

/** A JSON object. In a payload, a number can be an object too. */
export const isDict = (value: unknown): value is Record<string, unknown> =>
  isRecord(value) && !(value instanceof JsonNumber);

export const optional = ({ expected, accepts }: Rule): Rule => ({
  expected,
  accepts: (value) => value === undefined || accepts(value),
});

/** From 1 to 2^53 - 1, and random, so that several gateways need not coordinate their ids. */
export function randomWampId(): number {
  return Number(randomBytes(8).readBigUInt64BE() >> 11n) || 1;
}

export function isWampId(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= 2 ** 53;
}

/** Whether this element of a message of this type is passed on, and not read by the gateway. */
export type IsPayload = (type: number, index: number) => boolean;

/** The numbers in its payload stay as they were written. Throws `MalformedFrame`. */
export function readMessage(data: FrameData, isPayload: IsPayload): WampMessage {
  let message: unknown;
  try {
    message = typeof data === 'string' ? JSON.parse(data) : undefined;
  } catch {
    throw new MalformedFrame('a message must be JSON');
  }
  if (!Array.isArray(message) || !Number.isInteger(message[0])) {
    throw new MalformedFrame('a message must be a JSON array in a text frame, with its type first');
  }
  const [type] = message;
  const verbatim = keepLiterals(data as string, message) as unknown[];
  return message.map((element, index) =>
    isPayload(type, index) ? verbatim[index] : element,
  ) as unknown as WampMessage;
}

/** Checks the fields after the type, each against its rule, and returns them. Throws `MalformedFrame`. */
export function fieldsOf<Fields extends unknown[]>([type, ...fields]: WampMessage, ...rules: Rule[]): Fields {
  rules.forEach(({ accepts, expected }, index) => {
    if (!accepts(fields[index]))
      throw new MalformedFrame(`element ${index + 1} of message ${type} must be ${expected}`);
  });
  return fields as Fields;
}
