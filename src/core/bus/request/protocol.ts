/** What patchbus adds to plain request and reply. A third-party client may ignore all of it. See docs/wire-format.md. */

import type { Packet } from '../../adapter/contract.js';
import { CONTROL_PREFIX, INTERNAL_PREFIX } from '../../channels/names.js';
import { JSON_TYPE } from '../../codecs/content-type.js';
import { fromUtf8, toUtf8 } from '../../codecs/utf8.js';
import { reasonOf } from '../../errors/text.js';
import { isRecord, rule } from '../../options/check-options.js';
import type { PacketInput } from '../publish/packet.js';
import { REPLY_HEADER, REQUEST_HEADER } from '../reserved-headers.js';

export const REPLY_PREFIX = `${INTERNAL_PREFIX}reply/`;
export const REQUEST_TIMEOUT = 15_000;
export const RESPONDER_GROUP = 'patchbus-responders';

export interface RequestMetadata {
  /** Names the request in control messages. The correlation id cannot: the user may have chosen it. */
  readonly id: string;
  /** Counted from receipt, so that clocks need not agree. */
  readonly timeout: number;
  /** How many replies may be sent before credit comes. Absent when the requester wants only one. */
  readonly window?: number | undefined;
  /** The correlation id that the requester chose, if a gateway has replaced it on the packet with its own. */
  readonly label?: string | undefined;
}

export interface ReplyMetadata {
  /** `'more'` and `'last'` carry a value, `'end'` nothing, and `'error'` a {@link RemoteFailure}. */
  readonly status: 'more' | 'last' | 'end' | 'error';
  /** Tells apart the responders to one request. */
  readonly from: string;
  /** Counts one responder's replies from 0. */
  readonly seq: number;
  /** Other responders may answer too. */
  readonly broadcast?: boolean | undefined;
}

/** A cancellation, or credit: the responder `to` may send every reply whose `seq` is below `credit`. */
export type ControlAction = { readonly cancel: true } | { readonly to: string; readonly credit: number };

/** A control message, from a requester to the responders of the request `id`. */
export type Control = ControlAction & { readonly id: string };

export interface RemoteFailure {
  readonly name: string;
  readonly message: string;
  readonly code?: string | number | undefined;
}

const STATUSES: readonly unknown[] = ['more', 'last', 'end', 'error'];
const MAX_FAILURE_TEXT = 4096;

const isId = (value: unknown): value is string => typeof value === 'string' && value.length <= 128;
const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

function parse(text: string | undefined): Record<string, unknown> | undefined {
  if (text === undefined) return undefined;
  try {
    const value: unknown = JSON.parse(text);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** @param id One of the library's own, which needs no escaping. */
export function writeRequestMetadata(id: string, timeout: number, window: number | undefined): string {
  return `{"id":"${id}","timeout":${timeout}${window === undefined ? '' : `,"window":${window}`}}`;
}

/** Returns `undefined` for a third-party client's request. */
export function readRequestMetadata(packet: Packet): RequestMetadata | undefined {
  const { id, timeout, window, label } = parse(packet.headers[REQUEST_HEADER]) ?? {};
  if (!isId(id) || !rule.delay.accepts(timeout)) return undefined;
  return {
    id,
    timeout: timeout as number,
    window: isCount(window) ? window : undefined,
    label: typeof label === 'string' && label.length <= 255 ? label : undefined,
  };
}

/** Returns `undefined` for a plain reply. */
export function readReplyMetadata(packet: Packet): ReplyMetadata | undefined {
  const { status, from, seq, broadcast } = parse(packet.headers[REPLY_HEADER]) ?? {};
  if (!STATUSES.includes(status) || !isId(from) || !isCount(seq)) return undefined;
  return { status: status as ReplyMetadata['status'], from, seq, broadcast: broadcast === true };
}

/** Whether no responder will reply after this. A plain reply does not say. */
export function endsReplies(reply: ReplyMetadata | undefined): boolean {
  return reply !== undefined && reply.status !== 'more' && !reply.broadcast;
}

/** Whether the requester expects no more after this reply, because it wants only one or because none will come. */
export function isLastReply(request: RequestMetadata | undefined, reply: ReplyMetadata | undefined): boolean {
  return (request !== undefined && request.window === undefined) || endsReplies(reply);
}

export function controlPacket(channel: string, control: Control): PacketInput {
  const body = toUtf8(JSON.stringify(control));
  return { kind: 'event', channel: CONTROL_PREFIX + channel, body, contentType: JSON_TYPE, headers: {} };
}

export function readControl(packet: Packet): Control | undefined {
  const { id, cancel, to, credit } = parse(fromUtf8(packet.body)) ?? {};
  if (!isId(id)) return undefined;
  if (cancel === true) return { id, cancel };
  return isId(to) && isCount(credit) ? { id, to, credit } : undefined;
}

/** The part of something thrown that may be sent to others: no stack, no cause and no other field. */
export function describeFailure(thrown: unknown): RemoteFailure {
  const { name, message, code } = isRecord(thrown) ? thrown : ({} as Record<string, unknown>);
  return {
    name: typeof name === 'string' ? name.slice(0, 100) : 'Error',
    message: typeof message === 'string' ? message.slice(0, MAX_FAILURE_TEXT) : reasonOf(thrown),
    code: typeof code === 'string' ? code.slice(0, 100) : Number.isFinite(code) ? (code as number) : undefined,
  };
}

export function readFailure(packet: Packet): RemoteFailure {
  const text = fromUtf8(packet.body);
  return describeFailure(parse(text) ?? text);
}
