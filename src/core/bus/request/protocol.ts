/** What patchbus adds to plain request and reply. A foreign peer may ignore all of it. See docs/wire-format.md. */
import type { Capabilities, OutgoingPacket, Packet } from '../../adapter/contract.js';
import { copyHeaders } from '../../adapter/headers.js';
import { CONTROL_PREFIX, INTERNAL_PREFIX } from '../../channels/names.js';
import { JSON_TYPE } from '../../codecs/content-type.js';
import { fromUtf8, toUtf8 } from '../../codecs/utf8.js';
import { reasonOf } from '../../errors/text.js';
import { isRecord, rule } from '../../options/check-options.js';

export const REQUEST_HEADER = 'patchbus-request';
export const REPLY_HEADER = 'patchbus-reply';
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
  /** The correlation id that the requester chose, where a gateway has put its own on the wire. */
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

/** A requester's word to the responders of one request. */
export type Control =
  | { readonly id: string; readonly cancel: true }
  /** The responder `to` may send every reply whose `seq` is below `credit`. */
  | { readonly id: string; readonly to: string; readonly credit: number };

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

/** Nothing, for a foreign request. */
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

/** Nothing, for a plain reply. */
export function readReplyMetadata(packet: Packet): ReplyMetadata | undefined {
  const { status, from, seq, broadcast } = parse(packet.headers[REPLY_HEADER]) ?? {};
  if (!STATUSES.includes(status) || !isId(from) || !isCount(seq)) return undefined;
  return { status: status as ReplyMetadata['status'], from, seq, broadcast: broadcast === true };
}

/** Whether no responder will reply after this. A plain reply does not say. */
export function endsReplies(metadata: ReplyMetadata | undefined): boolean {
  return metadata !== undefined && metadata.status !== 'more' && !metadata.broadcast;
}

export function controlPacket(channel: string, control: Control, { confirms }: Capabilities): OutgoingPacket {
  const body = toUtf8(JSON.stringify(control));
  return {
    kind: 'event',
    channel: CONTROL_PREFIX + channel,
    body,
    contentType: JSON_TYPE,
    headers: {},
    confirm: confirms,
  };
}

export function readControl(packet: Packet): Control | undefined {
  const { id, cancel, to, credit } = parse(fromUtf8(packet.body)) ?? {};
  if (!isId(id)) return undefined;
  if (cancel === true) return { id, cancel };
  return isId(to) && isCount(credit) ? { id, to, credit } : undefined;
}

/** What may leave the process of something thrown: no stack, no cause and no other field. */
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

/** Always a copy, so that what a handler does to it reaches neither a retry nor a dead letter. */
export function withoutProtocolHeaders(headers: Packet['headers']): Record<string, string> {
  return copyHeaders(headers, REQUEST_HEADER, REPLY_HEADER);
}
