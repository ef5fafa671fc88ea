import { copyOf } from '../../../../adapters/shared/buffers.js';
import { unbundle } from '../../../../adapters/websocket/protocol/bundles.js';
import type { Frame, FrameData } from '../../../../adapters/websocket/protocol/frames.js';
import { decodeFrame, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import type { OutgoingPacket } from '../../../core/adapter/contract.js';
import { MAX_PREFETCH } from '../../../core/extension.js';
import { isRecord, type Rule, rule } from '../../../core/options/check-options.js';
import type { ClientSpec } from '../../session/session.js';

type SendFields = Omit<OutgoingPacket, 'kind' | 'channel' | 'body' | 'correlationId' | 'binary'>;
type Send = Partial<SendFields & { kind: OutgoingPacket['kind']; correlationId: string; copyOf: number }>;

/** A client's frame, with every field of the right type. The session validates the values. */
export type Command =
  | { type: 'hello'; authorization?: string; maxBodyBytes?: number; bundles?: boolean }
  | ({ type: 'send'; ref: number; channel: string; body: Uint8Array } & Send)
  | ({ type: 'consume'; ref: number; pattern: string } & Partial<ClientSpec>)
  | { type: 'declare'; ref: number; pattern: string; group: string }
  | { type: 'stop'; ref: number; consumer: number; drain?: boolean }
  | { type: 'close'; ref: number; consumer: number }
  | { type: 'ack' | 'requeue'; tags: number[] }
  | { type: 'reject'; ref: number; tag: number; reason?: string; deadLetter?: boolean };

type FieldRules = Readonly<Record<string, Rule>>;

const MAX_AUTHORIZATION = 16 * 1024;

const number = rule.integer(0);
const { string } = rule;
const headers: Rule = {
  expected: 'an object of strings',
  accepts: (value) => isRecord(value) && Object.values(value).every(string.accepts),
};
const tags: Rule = {
  expected: 'an array of whole numbers',
  accepts: (value) => Array.isArray(value) && value.every(number.accepts),
};
const authorization: Rule = {
  expected: `printable ASCII of at most ${MAX_AUTHORIZATION} characters`,
  accepts: (value) => typeof value === 'string' && value.length <= MAX_AUTHORIZATION && /^[ -~]*$/.test(value),
};

/** For each type, the fields that it must have and those that it may have. */
const SHAPES: Readonly<Record<Command['type'], readonly [FieldRules, FieldRules]>> = {
  hello: [{}, { authorization, maxBodyBytes: number, bundles: rule.boolean }],
  send: [
    { ref: number, channel: string },
    {
      kind: rule.oneOf('event', 'request', 'reply'),
      headers,
      key: string,
      id: string,
      contentType: string,
      contentEncoding: {
        expected: 'a string of at most 255 characters',
        accepts: (value) => string.accepts(value) && (value as string).length <= 255,
      },
      correlationId: string,
      replyTo: string,
      tombstone: rule.boolean,
      confirm: rule.boolean,
      retain: rule.boolean,
      ttl: rule.integer(1, 2 ** 31 - 1),
      copyOf: number,
    },
  ],
  consume: [
    { ref: number, pattern: string },
    {
      role: rule.oneOf('subscriber', 'responder', 'inbox', 'control'),
      group: string,
      exclusive: rule.boolean,
      from: rule.oneOf('latest', 'earliest'),
      prefetch: rule.integer(1, MAX_PREFETCH),
      acknowledge: rule.boolean,
      manual: rule.boolean,
      countDeliveries: rule.boolean,
      position: string,
    },
  ],
  declare: [{ ref: number, pattern: string, group: string }, {}],
  stop: [{ ref: number, consumer: number }, { drain: rule.boolean }],
  close: [{ ref: number, consumer: number }, {}],
  ack: [{ tags }, {}],
  requeue: [{ tags }, {}],
  reject: [
    { ref: number, tag: number },
    { reason: string, deadLetter: rule.boolean },
  ],
};

/** Throws `MalformedFrame`, and nothing else. Fields that it does not know are dropped. */
export function readCommands(data: FrameData): Command[] {
  return unbundle(decodeFrame(data)).map(commandOf);
}

function commandOf({ head, body }: Frame): Command {
  const { type } = head;
  if (typeof type !== 'string' || !Object.hasOwn(SHAPES, type)) throw new MalformedFrame('"type" is not known');
  const [required, optional] = SHAPES[type as Command['type']];
  // A small body must not keep alive the whole chunk or bundle that it came in. A copy holds 8 KiB of pool at most.
  const ownBody = body.length * 2 < body.buffer.byteLength ? copyOf(body) : body;
  const command: Record<string, unknown> = type === 'send' ? { type, body: ownBody } : { type };
  for (const name in required) command[name] = readField(name, head[name], required);
  for (const name in head) {
    if (Object.hasOwn(optional, name) && head[name] !== null) command[name] = readField(name, head[name], optional);
  }
  return command as Command;
}

function readField(name: string, value: unknown, fields: FieldRules): unknown {
  const { accepts, expected } = fields[name] as Rule;
  if (!accepts(value)) throw new MalformedFrame(`"${name}" must be ${expected}`);
  return value;
}
