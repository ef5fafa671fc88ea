import { randomBytes } from 'node:crypto';
import { type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { type Rule, rule } from '../../../core/options/check-options.js';

/** A WAMP message: its type, and its fields. */
export type WampMessage = readonly [type: number, ...fields: unknown[]];

export const { string } = rule;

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

/** Throws `MalformedFrame`. */
export function readMessage(data: FrameData): WampMessage {
  let message: unknown;
  try {
    message = typeof data === 'string' ? JSON.parse(data) : undefined;
  } catch {
    throw new MalformedFrame('a message must be JSON');
  }
  if (Array.isArray(message) && Number.isInteger(message[0])) return message as unknown as WampMessage;
  throw new MalformedFrame('a message must be a JSON array in a text frame, with its type first');
}

/** Checks the fields after the type, each against its rule, and returns them. Throws `MalformedFrame`. */
export function fieldsOf<Fields extends unknown[]>([type, ...fields]: WampMessage, ...rules: Rule[]): Fields {
  rules.forEach(({ accepts, expected }, index) => {
    if (!accepts(fields[index]))
      throw new MalformedFrame(`element ${index + 1} of message ${type} must be ${expected}`);
  });
  return fields as Fields;
}
