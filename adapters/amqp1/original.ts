import { type OriginalMessage, type Packet, quote } from '../../src/core/adapter/index.js';
import type { Typed } from './client-internals.js';
import { DEFAULT_PRIORITY, headerName, isFromMqtt } from './jms.js';
import { Field, type FindSections, fieldsOf, Header } from './sections.js';
import { entriesOf } from './values.js';

export const PROTOCOL = 'amqp1';

/** The annotations of the JMS mapping, of the broker and of this adapter. They are about one delivery on one broker. */
const ROUTINE_ANNOTATIONS = /^x-opt-(jms-|patchbus-|routing-type$|ingress-time$|delivery-|ORIG-)/;

/** What a copy needs of a received message. */
export interface ReceivedTransfer {
  readonly bytes: Buffer;
  /** What was read from them, to tell which fields a copy has changed. */
  readonly packet: Packet;
  /** The address that the broker moved it from, if it did. */
  readonly movedFrom: string | undefined;
}

export function originalOf(message: ReceivedTransfer, find: FindSections): OriginalMessage {
  return { protocol: PROTOCOL, message, untranslated: () => untranslated(message.packet, find) };
}

const isSet = (field: Typed | undefined): boolean => (field?.value ?? null) !== null;
const isText = ({ type }: Typed): boolean => /^(Str|Sym)/.test(type.name);

/** The creation time and the delivery mode are not named, since every message has them. */
function untranslated(packet: Packet, find: FindSections): string[] {
  const [header, fields] = [fieldsOf(find, 'header'), fieldsOf(find, 'properties')];
  const [value] = find('value');
  const expires = Boolean(header[Header.ttl]?.value) || Number(fields[Field.absoluteExpiryTime]?.value ?? 0) > 0;
  const has = {
    priority: (header[Header.priority]?.value ?? DEFAULT_PRIORITY) !== DEFAULT_PRIORITY,
    // A relay gives a patchbus request a new one, from its timeout.
    'time to live': expires && packet.headers['patchbus-request'] === undefined,
    'user id': isSet(fields[Field.userId]),
    'group sequence': Boolean(fields[Field.groupSequence]?.value),
    'reply-to group id': isSet(fields[Field.replyToGroupId]),
    "the body's AMQP types":
      find('sequence').length > 0 || (value && isSet(value) && !/^(Str|Sym|Vbin)/.test(value.type.name)),
    footer: find('footer').length > 0,
  };
  const properties = entriesOf(find('headers')[0]);
  const fromMqtt = isFromMqtt(properties.map(([name]) => name));
  return [
    ...Object.entries(has).flatMap(([name, present]) => (present ? [name] : [])),
    ...properties
      .filter(([name, one]) => !isText(one) && headerName(name, fromMqtt) !== undefined)
      .map(([name]) => `the type of ${quote(name)}`),
    ...entriesOf(find('annotations')[0])
      .filter(([name]) => !ROUTINE_ANNOTATIONS.test(name))
      .map(([name]) => `the annotation ${quote(name)}`),
  ];
}
