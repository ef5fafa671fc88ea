/** Converts between WAMP's arguments and a message's data. A header records their shape where the data does not. */
import type { Packet } from '../../../core/adapter/contract.js';
import { decodeVerbatim, encodeVerbatim, type PassThroughContext } from '../../../core/codecs/pass-through.js';
import { checkInput } from '../../client-error.js';
import { isDict } from './messages.js';

const FORM_HEADER = 'wamp-payload';

export interface Payload {
  readonly args: readonly unknown[];
  readonly kwargs?: Readonly<Record<string, unknown>> | undefined;
}

/** A message's data, and the headers that go with it. */
export interface Content {
  readonly data: unknown;
  readonly headers: Packet['headers'];
}

const hasKeywords = ({ kwargs }: Payload): boolean => kwargs !== undefined && Object.keys(kwargs).length > 0;

/** For a call: always an array, with the keyword arguments as one object at its end. */
export function asArguments(payload: Payload): Content {
  const { args, kwargs } = payload;
  if (!hasKeywords(payload)) return { data: args, headers: {} };
  return { data: [...args, kwargs], headers: { [FORM_HEADER]: 'args+kwargs' } };
}

/** For an event or a result: a single argument is the data itself, and so are keyword arguments on their own. */
export function asValue(payload: Payload): Content {
  const { args, kwargs } = payload;
  if (!hasKeywords(payload)) {
    return args.length > 1
      ? { data: args, headers: { [FORM_HEADER]: 'args' } }
      : { data: decodeIfBytes(args[0]), headers: {} };
  }
  return args.length > 0 ? asArguments(payload) : { data: kwargs, headers: { [FORM_HEADER]: 'kwargs' } };
}

/** @param spread Whether a plain array is the arguments, as in a call, or one of them. */
export function payloadOf({ data, headers }: Content, spread = false): Payload {
  const form = headers[FORM_HEADER];
  if (form === 'kwargs' && isDict(data)) return { args: [], kwargs: data };
  if (!Array.isArray(data)) return { args: data === undefined ? [] : [data] };
  const last: unknown = data.at(-1);
  if (form === 'args+kwargs' && isDict(last)) return { args: data.slice(0, -1), kwargs: last };
  return { args: spread || form === 'args' ? data : [data] };
}

/** The last elements of a version 2 message, which leaves out what is empty. */
export function payloadElements({ args, kwargs }: Payload): unknown[] {
  return kwargs ? [args, kwargs] : args.length > 0 ? [args] : [];
}

/** Throws a `ClientError`. */
export function encode(context: PassThroughContext, channel: string, { data, headers }: Content): Packet {
  return { channel, headers, ...checkInput(() => encodeVerbatim(context, channel, data)) };
}

/** Throws a `ClientError`. Bytes become a string in WAMP's way: a NUL, and then base64. */
export function decode(context: PassThroughContext, packet: Packet): Content {
  const { headers } = packet;
  const data = checkInput(() => decodeVerbatim(context, packet));
  return { data: data instanceof Uint8Array ? `\0${Buffer.from(data).toString('base64')}` : data, headers };
}

function decodeIfBytes(value: unknown): unknown {
  if (typeof value !== 'string' || value[0] !== '\0') return value;
  const bytes = Buffer.from(value.slice(1), 'base64');
  return bytes.toString('base64') === value.slice(1) ? bytes : value;
}
