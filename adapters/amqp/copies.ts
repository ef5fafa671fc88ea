/** Builds the properties of a copy: a dead letter, or a message that is redriven or relayed. */

import type { Message } from 'amqplib';
import type { HeaderValue, OutgoingPacket } from '../../src/core/adapter/index.js';
import { ID_HEADER, KEY_HEADER, quote, valuesOf } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import { isDeadLetter } from '../shared/dead-letters.js';
import { COUNT_HEADERS, DIRECT_REPLY_TO, MAX_SHORT_STRING, shortHeaderName, toWireName } from './names.js';
import type { Field, Properties } from './properties.js';
import { BYTES_TYPE, decodeTable, encodeProperties, encodeTable, STRING_TYPE, sizeOfField } from './properties.js';
import { exactProperties, type Metadata, metadataOf, nameOf, PROTOCOL } from './received.js';

/** What decides whether the broker takes a copy as it is. */
export interface CopyTarget {
  readonly frameMax: number;
  /** The name that the connection logged in with, if it is known. */
  readonly user?: string | undefined;
  /** The broker delivers one value of a header that stands twice. */
  readonly dropsRepeats?: boolean | undefined;
}

/** What the connection has decided for this copy. */
export interface CopySettings {
  readonly replyTo: string | undefined;
  /** For a copy from another protocol. One from AMQP keeps its delivery mode. */
  readonly persistent: boolean;
}

export interface Copy {
  /** The encoded properties, from their flags on. */
  readonly properties: Buffer;
  readonly messageId: string | undefined;
  /** A clause for each thing that the copy does not carry as it came. */
  readonly changes: readonly string[];
}

/** For each property that a copy may be unable to carry: its name in AMQP, and the header that then holds it. */
const MOVED = {
  contentType: ['content_type', 'patchbus-content-type'],
  contentEncoding: ['content_encoding', 'patchbus-content-encoding'],
  correlationId: ['correlation_id', 'patchbus-correlation-id'],
  messageId: ['message_id', ID_HEADER],
  replyTo: ['reply_to', 'patchbus-reply-to'],
  expiration: ['expiration', 'patchbus-expiration'],
  userId: ['user_id', 'patchbus-user-id'],
} as const;

/** What a content header frame takes besides its properties, and the length in front of the header table. */
const FRAME_OVERHEAD = 20 + 4;
const NOTHING: Metadata = { headers: {} };

export function toCopy(packet: OutgoingPacket, settings: CopySettings, target: CopyTarget): Copy {
  const message = packet.original?.protocol === PROTOCOL ? (packet.original.message as Message) : undefined;
  const properties = message ? exactProperties(message) : { deliveryMode: Buffer.of(settings.persistent ? 2 : 1) };
  const draft = new Draft(properties);
  const before = message ? metadataOf(properties) : NOTHING;
  draft.updateHeaders(packet, before, message?.fields.redelivered === true);

  const contentEncoding = packet.contentEncoding ?? (message ? undefined : packet.headers['content-encoding']);
  if (packet.contentType !== before.contentType) draft.set('contentType', packet.contentType);
  if (contentEncoding !== before.contentEncoding) draft.set('contentEncoding', contentEncoding);
  if (packet.id !== before.id) draft.set('messageId', packet.id);
  draft.set('correlationId', packet.correlationId);

  if (settings.replyTo !== undefined) draft.set('replyTo', settings.replyTo);
  else if (draft.text('replyTo') === DIRECT_REPLY_TO) draft.move('replyTo', 'only a requester may name that address');
  if (packet.ttl !== undefined) draft.set('expiration', String(packet.ttl));
  else if (isDeadLetter(packet)) draft.move('expiration', 'a dead letter must not expire');
  if (draft.text('userId') !== target.user) draft.move('userId', "the broker refuses another user's name");
  return draft.finish(target);
}

/** A copy's properties and headers while they are put together. */
class Draft {
  readonly #properties: Properties;
  readonly #changes: string[] = [];
  #fields: Field[];

  constructor(properties: Properties) {
    this.#properties = properties;
    this.#fields = decodeTable(properties.headers);
  }

  text(name: keyof typeof MOVED): string | undefined {
    return this.#properties[name]?.toString();
  }

  set(name: keyof typeof MOVED, value: HeaderValue | undefined): void {
    const bytes = value === undefined ? undefined : bytesOf(value);
    this.#properties[name] = bytes;
    if (bytes && bytes.length > MAX_SHORT_STRING) this.move(name, `it takes more than ${MAX_SHORT_STRING} bytes`);
  }

  /** Turns a property into a header, if it is there. */
  move(name: keyof typeof MOVED, reason: string): void {
    const bytes = this.#properties[name];
    if (!bytes) return;
    const [shown, header] = MOVED[name];
    this.#properties[name] = undefined;
    this.#fields = this.#fields.filter((field) => nameOf(field) !== header);
    this.#fields.push({ name: Buffer.from(header), type: STRING_TYPE, bytes });
    this.#changes.push(`${shown} is in the header "${header}", since ${reason}`);
  }

  /** Keeps each received header that the packet has not changed or removed, and adds the packet's others. */
  updateHeaders(packet: OutgoingPacket, before: Metadata, redelivered: boolean): void {
    const isUnchanged = (name: string): boolean => {
      if (name === ID_HEADER) return packet.id === before.id;
      if (name === KEY_HEADER) return packet.key === before.key;
      return Object.hasOwn(packet.headers, name) && packet.headers[name] === before.headers[name];
    };
    // The counts on a redelivery are the queue's, and were not part of the message that was published.
    this.#fields = this.#fields.filter((field) => {
      const name = nameOf(field);
      return COUNT_HEADERS.includes(name) ? !redelivered : isUnchanged(name);
    });
    for (const name of Object.keys(packet.headers)) {
      if (!isUnchanged(name)) for (const value of valuesOf(packet, name)) this.#add(name, value);
    }
    if (packet.key !== undefined && !isUnchanged(KEY_HEADER)) this.#add(KEY_HEADER, packet.keyBytes ?? packet.key);
  }

  finish({ frameMax, dropsRepeats }: CopyTarget): Copy {
    const properties = this.#properties;
    this.#renameRoutingHeaders();
    this.#fitInto(frameMax - FRAME_OVERHEAD - encodeProperties({ ...properties, headers: undefined }).length);
    if (dropsRepeats) this.#noteRepeats();
    if (properties.headers || this.#fields.length > 0) properties.headers = encodeTable(this.#fields);
    const changes = [...new Set(this.#changes)];
    return { properties: encodeProperties(properties), messageId: this.text('messageId'), changes };
  }

  #add(name: string, value: HeaderValue): void {
    const short = shortHeaderName(name);
    if (short !== name) this.#changes.push(`the name of the header ${quote(name)} is cut to ${MAX_SHORT_STRING} bytes`);
    const type = typeof value === 'string' ? STRING_TYPE : BYTES_TYPE;
    this.#fields.push({ name: Buffer.from(short), type, bytes: bytesOf(value) });
  }

  #renameRoutingHeaders(): void {
    this.#fields = this.#fields.map((field) => {
      const name = field.name.toString();
      const safe = toWireName(name);
      if (safe === name) return field;
      this.#changes.push(`the header "${name}" is named "${safe}", since the broker would route by it`);
      return { ...field, name: Buffer.from(safe) };
    });
  }

  /** Leaves out the largest headers. The broker ends the connection over properties that do not fit in one frame. */
  #fitInto(room: number): void {
    let size = this.#fields.reduce((sum, field) => sum + sizeOfField(field), 0);
    if (size <= room) return;
    const kept = new Set(this.#fields);
    for (const field of [...kept].sort((a, b) => sizeOfField(b) - sizeOfField(a))) {
      if (size <= room) break;
      kept.delete(field);
      size -= sizeOfField(field);
      this.#changes.push(`the header ${quote(nameOf(field))} is left out, and needs a larger frame_max`);
    }
    this.#fields = [...kept];
  }

  #noteRepeats(): void {
    const seen = new Set<string>();
    for (const field of this.#fields) {
      const name = field.name.toString('latin1');
      if (seen.has(name)) this.#changes.push(`this broker delivers one value of the header ${quote(nameOf(field))}`);
      seen.add(name);
    }
  }
}

function bytesOf(value: HeaderValue): Buffer {
  return typeof value === 'string' ? Buffer.from(value) : asBuffer(value);
}
