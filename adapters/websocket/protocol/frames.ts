/** What both ends of the gateway's subprotocol share. docs/gateway-protocol.md describes it in full. */
import { rule, toUtf8 } from '../../../src/core/adapter/index.js';
import { allocate } from '../../shared/buffers.js';

export const SUBPROTOCOL = 'patchbus.v1';

/** Silence is counted in heartbeats, not in time, so that a suspended or busy process does not blame its peer. */
export const MAX_MISSED_HEARTBEATS = 3;

export const CloseCode = {
  normal: 1000,
  goingAway: 1001,
  internal: 1011,
  tryLater: 1013,
  malformed: 4400,
  unauthenticated: 4401,
  forbiddenOrigin: 4403,
  tooSlow: 4408,
} as const;

/** One WebSocket message: a string is a text frame, and bytes a binary one. */
export type FrameData = string | Uint8Array;

export interface Frame {
  readonly head: Record<string, unknown>;
  readonly body: Uint8Array;
}

/** Its message never quotes the frame, so it is safe to send as the reason of a WebSocket close. */
export class MalformedFrame extends Error {}

const LENGTH_BYTES = 4;
export const NO_BODY: Uint8Array = new Uint8Array(0);
const decoder = new TextDecoder('utf-8', { fatal: true });

/** Without a body, a text frame of the JSON head. With one, a binary frame: the head's length, the head, the body. */
export function encodeFrame(json: string, body: readonly Uint8Array[]): FrameData {
  if (body.length === 0) return json;
  const head = toUtf8(json);
  let at = LENGTH_BYTES + head.length;
  const frame = allocate(body.reduce((size, part) => size + part.length, at));
  for (let index = 0; index < LENGTH_BYTES; index++) frame[index] = head.length >>> (24 - 8 * index);
  frame.set(head, LENGTH_BYTES);
  for (const part of body) {
    frame.set(part, at);
    at += part.length;
  }
  return frame;
}

/** Throws `MalformedFrame`, and nothing else. The body is a view into `data`. */
export function decodeFrame(data: FrameData): Frame {
  if (typeof data === 'string') return { head: parseHead(data), body: NO_BODY };
  const length = data.length < LENGTH_BYTES ? 0 : new DataView(data.buffer, data.byteOffset).getUint32(0);
  const end = LENGTH_BYTES + length;
  if (end > data.length) throw new MalformedFrame('a binary frame is shorter than its head');
  return { head: parseHead(data.subarray(LENGTH_BYTES, end)), body: data.subarray(end) };
}

/** The size of a frame in bytes, if that is more than `limit`. */
export function sizeIfOver(limit: number, json: string, body: Uint8Array | undefined): number | undefined {
  const rest = body ? LENGTH_BYTES + body.length : 0;
  // A UTF-16 code unit takes at most three bytes, so most heads need not be encoded to be measured.
  if (3 * json.length + rest <= limit) return undefined;
  const size = toUtf8(json).length + rest;
  return size > limit ? size : undefined;
}

function parseHead(data: FrameData): Frame['head'] {
  let head: unknown;
  try {
    head = JSON.parse(typeof data === 'string' ? data : decoder.decode(data));
  } catch {
    // The parser's own error would quote the frame.
  }
  if (!rule.object.accepts(head)) throw new MalformedFrame('the head of a frame must be a JSON object in UTF-8');
  return head as Frame['head'];
}
