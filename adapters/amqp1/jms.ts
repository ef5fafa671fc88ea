/** The conventions by which JMS travels over AMQP 1.0. */
import type { Rhea, Typed } from './client-internals.js';
import { plainText } from './values.js';

export const DESTINATION_KIND = 'x-opt-jms-dest';
export const REPLY_KIND = 'x-opt-jms-reply-to';
export const MESSAGE_KIND = 'x-opt-jms-msg-type';
export const [OBJECT_MESSAGE, BYTES_MESSAGE, TEXT_MESSAGE] = [1, 3, 5];
/** The header that stands for the AMQP subject. */
export const TYPE_HEADER = 'JMSType';
/** Our own annotation, on a reply to a temporary destination. */
export const PRIVATE_REPLY = 'x-opt-patchbus-reply';
/** Where Artemis moved a message from: an annotation if it came by AMQP, and otherwise an application property. */
export const [MOVED_FROM_ANNOTATION, MOVED_FROM_PROPERTY] = ['x-opt-ORIG-ADDRESS', '_AMQ_ORIG_ADDRESS'];
export const DEFAULT_PRIORITY = 4;

const BROKER_PROPERTIES = /^(_{1,2}AMQ_|JMS_AMQP_|JMSXDeliveryCount$|JMSXGroupID$|NATIVE_MESSAGE_ID$)/;
/** Artemis puts the parts of an MQTT message in properties named `mqtt.…`. This one is always among them. */
const MQTT_QOS = 'mqtt.qos.level';
const MQTT_USER_PROPERTY = /^mqtt\.ordered\.user\.property\.\d+\./;
export const MQTT_CONTENT_TYPE = 'mqtt.content.type';

export const isFromMqtt = (propertyNames: readonly string[]): boolean => propertyNames.includes(MQTT_QOS);

/** The header that an application property stands for, or `undefined` if the property is the broker's own. */
export function headerName(property: string, fromMqtt: boolean): string | undefined {
  if (fromMqtt && property.startsWith('mqtt.') && !MQTT_USER_PROPERTY.test(property)) return undefined;
  const name = fromMqtt ? property.replace(MQTT_USER_PROPERTY, '') : property;
  return BROKER_PROPERTIES.test(name) ? undefined : name;
}

const ESCAPE = 'ID:AMQP_STRING:';
const TYPED_ID =
  /^((?:ID:AMQP_STRING:)*)ID:AMQP_(?:UUID:([\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})|ULONG:(0|[1-9]\d{0,19})|BINARY:((?:[\dA-F]{2})*))$/;

/** Formats an id that is not a string as JMS clients do, so that a reply can carry it with its original type. */
export function idText(id: Typed | undefined): string | undefined {
  if (id === undefined || id.value === null) return undefined;
  const { name } = id.type;
  if (name === 'Uuid') return `ID:AMQP_UUID:${plainText(id)}`;
  if (name.includes('Ulong')) return `ID:AMQP_ULONG:${plainText(id)}`;
  if (name.startsWith('Vbin')) return `ID:AMQP_BINARY:${(id.value as Buffer).toString('hex').toUpperCase()}`;
  const text = plainText(id);
  return TYPED_ID.test(text) ? ESCAPE + text : text;
}

/** The reverse of {@link idText}. */
export function idValue({ types }: Rhea, text: string): unknown {
  const [typed, escaped, uuid, ulong, binary] = TYPED_ID.exec(text) ?? [];
  if (!typed) return text;
  if (escaped) return text.slice(ESCAPE.length);
  // rhea sends a bare buffer as a UUID.
  if (uuid) return Buffer.from(uuid.replaceAll('-', ''), 'hex');
  if (binary !== undefined) return types.wrap_binary(Buffer.from(binary, 'hex'));
  const hex = BigInt(ulong as string).toString(16);
  return hex.length > 16 ? text : types.wrap_ulong(Buffer.from(hex.padStart(16, '0'), 'hex'));
}
