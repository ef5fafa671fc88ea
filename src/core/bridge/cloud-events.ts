import type { Reader } from '../codecs/big-integers.js';
import type { Codecs } from '../codecs/codecs.js';
import { BYTES_TYPE, JSON_TYPE, parseContentType } from '../codecs/content-type.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { exactDataOf, type Message } from '../extension.js';
import { checkOptions, isRecord, type Rules, rule } from '../options/check-options.js';

/** The attributes of a CloudEvent, extensions included. */
export interface CloudEventAttributes {
  readonly specversion: string;
  readonly id: string;
  readonly source: string;
  readonly type: string;
  readonly [attribute: string]: unknown;
}

/** How an outbound route writes CloudEvents 1.0. */
export interface CloudEventsOptions {
  /** `'binary'` puts the attributes in headers; `'structured'` wraps them and the data in one JSON object. */
  mode: 'binary' | 'structured';
  /** Default: `urn:patchbus:<node>`. */
  source?: string;
  /** Default: the event's topic, with dots for slashes. */
  type?: string;
  /** What starts the headers' names in binary mode. Default: as the broker's protocol binding says. */
  prefix?: '' | 'ce_' | 'ce-' | 'cloudEvents_' | 'cloudEvents:';
}

const STRUCTURED_TYPE = 'application/cloudevents+json';
/** Those of the Kafka, HTTP, AMQP (two) and MQTT bindings. */
const PREFIXES = ['ce_', 'ce-', 'cloudEvents_', 'cloudEvents:', ''] as const;
const VERSION_HEADERS: ReadonlySet<string> = new Set(PREFIXES.map((prefix) => `${prefix}specversion`));
const PREFIX_BY_SCHEME = [
  ['mqtt', ''],
  ['kafka', 'ce_'],
  ['amqp', 'cloudEvents_'],
] as const;

const RULES: Rules<CloudEventsOptions> = {
  mode: rule.oneOf('binary', 'structured'),
  source: rule.text,
  type: rule.text,
  prefix: rule.oneOf(...PREFIXES),
};

export type CloudEventWriter = (
  topic: string,
  id: string,
  data: unknown,
) => { data: unknown; headers?: Record<string, string>; contentType?: string };

export function cloudEventWriter(options: CloudEventsOptions, node: string, url: string): CloudEventWriter {
  checkOptions('cloudEvents', { ...options, mode: options.mode ?? null }, RULES);
  const { mode, source = `urn:patchbus:${encodeURIComponent(node)}` } = options;
  const prefix = options.prefix ?? PREFIX_BY_SCHEME.find(([scheme]) => url.startsWith(scheme))?.[1] ?? 'ce-';
  return (topic, id, data) => {
    const type = options.type ?? topic.replaceAll('/', '.');
    const attributes = { specversion: '1.0', id, source, type, time: new Date().toISOString() };
    if (mode === 'binary') {
      return {
        data,
        headers: Object.fromEntries(Object.entries(attributes).map(([name, value]) => [prefix + name, value])),
      };
    }
    const payload =
      data instanceof Uint8Array
        ? { data_base64: btoa(Array.from(data, (byte) => String.fromCharCode(byte)).join('')) }
        : { datacontenttype: JSON_TYPE, data };
    return { data: { ...attributes, ...payload }, contentType: STRUCTURED_TYPE };
  };
}

/** A message's data for this reader, and its attributes if it is a CloudEvent. Throws `DECODE` or `TOO_LARGE`. */
export function readCloudEvent(
  message: Message,
  codecs: Codecs,
  reader: Reader,
): { data: unknown; attributes?: CloudEventAttributes } {
  const { channel, contentType, headers } = message;
  const data = reader === 'handler' ? message.data : exactDataOf(message, reader);
  const declared = contentType !== undefined && parseContentType(contentType).mediaType === STRUCTURED_TYPE;
  // MQTT 3.1.1 has no content type to declare it with.
  if (declared || (contentType === undefined && isCloudEvent(data))) {
    if (!isCloudEvent(data)) throw malformed(channel, 'it needs specversion, id, source and type');
    const { data: inline, data_base64: base64, ...attributes } = data;
    if (base64 === undefined) return { data: inline, attributes };
    const type = typeof attributes.datacontenttype === 'string' ? attributes.datacontenttype : undefined;
    return {
      data: codecs.decode(channel, fromBase64(channel, base64), type ?? BYTES_TYPE, reader),
      attributes,
    };
  }
  const prefix = Object.keys(headers)
    .find((name) => VERSION_HEADERS.has(name))
    ?.slice(0, -'specversion'.length);
  if (prefix === undefined) return { data };
  const named = Object.entries(headers).filter(([name]) => name.startsWith(prefix));
  const entries = named.map(([name, value]) => [name.slice(prefix.length), value] as const);
  const attributes = Object.fromEntries(entries.filter(([name]) => /^[a-z0-9]+$/.test(name)));
  return isCloudEvent(attributes) ? { data, attributes } : { data };
}

function isCloudEvent(value: unknown): value is CloudEventAttributes {
  return isRecord(value) && ['specversion', 'id', 'source', 'type'].every((name) => rule.text.accepts(value[name]));
}

function fromBase64(channel: string, text: unknown): Uint8Array {
  try {
    if (typeof text === 'string') return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  } catch {
    // Refused below, like anything else that is not base64.
  }
  throw malformed(channel, 'its data_base64 is not base64');
}

function malformed(channel: string, why: string): MessagingError {
  return new MessagingError('DECODE', `The message on ${quote(channel)} is not a valid CloudEvent: ${why}.`);
}
