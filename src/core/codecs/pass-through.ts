/** Decodes and encodes for the protocols that only pass data on, as JSON. Every number stays as it was written. */

import { MessagingError } from '../errors/messaging-error.js';
import type { Reporter } from '../errors/reporter.js';
import { printable, quote, reasonOf } from '../errors/text.js';
import type { Codecs, Encoded } from './codecs.js';
import type { EncodedBody } from './content-encoding.js';
import { JSON_TYPE } from './content-type.js';
import { findUnsupported } from './json.js';
import { keepLiterals, stringifyNumbers } from './json-number.js';
import { keepLargeNumbers } from './quoted-json.js';
import { toUtf8 } from './utf8.js';

export interface PassThroughContext {
  readonly codecs: Codecs;
  readonly reporter: Reporter;
}

/** The result may hold `JsonNumber`s, and is for `stringifyNumbers`. Throws `DECODE` or `TOO_LARGE`. */
export function decodeVerbatim({ codecs, reporter }: PassThroughContext, packet: EncodedBody): unknown {
  const data = codecs.decodePacket(packet, keepLiterals);
  const problem = codecs.hasCodec(packet.contentType) ? lossInJson(data) : undefined;
  if (problem) {
    const text = `A message on ${quote(packet.channel)} goes to a client as JSON, which cannot carry it whole`;
    const hint = 'Have its codec return plain data';
    reporter.warn(`${text}: ${printable(problem)}. ${hint}.`, { key: 'codec to JSON', altered: 1 });
  }
  return data;
}

function lossInJson(data: unknown): string | undefined {
  if (data === undefined || data instanceof Uint8Array) return undefined;
  try {
    const problem = findUnsupported(data);
    return problem && `data${problem}`;
  } catch {
    // A cycle. Writing it fails too, and is reported then.
    return undefined;
  }
}

/** Encodes data that came from a client's JSON, or bytes. Throws `ENCODE`. */
export function encodeVerbatim({ codecs }: PassThroughContext, channel: string, data: unknown): Encoded {
  if (typeof data !== 'object' || data === null || data instanceof Uint8Array) return codecs.encode(channel, data);
  let json: string;
  try {
    json = stringifyNumbers(data);
  } catch (cause) {
    throw new MessagingError('ENCODE', `The data for ${quote(channel)} cannot be encoded: ${reasonOf(cause)}.`);
  }
  if (!codecs.hasCodec(JSON_TYPE)) return { body: toUtf8(json), contentType: JSON_TYPE };
  // The application's own JSON codec gets numbers as a handler would.
  const decoded = keepLargeNumbers(json, JSON.parse(json));
  return codecs.encode(channel, codecs.bigIntegers.dataOf(decoded, 'handler', channel, data), JSON_TYPE);
}
