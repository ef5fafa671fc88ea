import { type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { type Rule, rule } from '../../../core/options/check-options.js';

/** A WAMP message: its type, and its fields. */
export type WampMessage = readonly [type: number, ...fields: unknown[]];

export const { string } = rule;

export const optional = ({ expected, accepts }: Rule): Rule => ({
  expected,
  accepts: (value) => value === undefined || accepts(value),
});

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

/** The fields after the type, once each follows its rule. Throws `MalformedFrame`. */
export function fieldsOf<Fields extends unknown[]>([type, ...fields]: WampMessage, ...rules: Rule[]): Fields {
  rules.forEach(({ accepts, expected }, index) => {
    if (!accepts(fields[index]))
      throw new MalformedFrame(`element ${index + 1} of message ${type} must be ${expected}`);
  });
  return fields as Fields;
}
