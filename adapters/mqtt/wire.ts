import type { IClientOptions, IClientPublishOptions, IPublishPacket } from 'mqtt';
import {
  encodeData,
  ID_HEADER,
  KEY_HEADER,
  MessagingError,
  type OutgoingPacket,
  type Packet,
  patternLevels,
  quote,
  splitHeaders,
} from '../../src/adapter/index.js';
import { asBuffer } from '../buffers.js';
import type { MqttWill, Settings } from './options.js';

type Properties = NonNullable<IClientPublishOptions['properties']>;

/** A broker may drop the connection over these in any string, and Mosquitto does. */
const FORBIDDEN = /[\p{Cc}\p{Noncharacter_Code_Point}]/u;
const UNFIT_TOPIC = /^$|[+#]|^\$(?:SYS|share|CONTROL)/;
/** Mosquitto's limit. */
const MAX_LEVELS = 200;

export function toFilter(pattern: string, group?: string): string {
  const filter = patternLevels(pattern).join('/');
  return group === undefined ? filter : `$share/${group}/${filter}`;
}

/** A requester chose this topic, and publishing to a malformed one would cost us the connection. */
export function checkResponseTopic(topic: string): void {
  if (!UNFIT_TOPIC.test(topic) && !FORBIDDEN.test(topic) && topic.split('/').length <= MAX_LEVELS) return;
  throw new MessagingError('INVALID_CHANNEL', `The requester's response topic ${quote(topic)} is not a valid topic.`);
}

/** Leaves out what is absent: MQTT.js never settles a publish with an undefined or empty property. */
export function toProperties(packet: Omit<OutgoingPacket, 'kind' | 'confirm'>): Properties {
  const { channel, contentType, correlationId, replyTo, ttl, id, key } = packet;
  const properties: Properties = {};
  const userProperties: Record<string, string> = { ...packet.headers };
  if (id !== undefined) userProperties[ID_HEADER] = id;
  if (key !== undefined) userProperties[KEY_HEADER] = key;
  for (const name in userProperties) {
    checkText(channel, name, name);
    checkText(channel, name, userProperties[name] as string);
    properties.userProperties = userProperties;
  }
  if (contentType !== undefined) properties.contentType = checkText(channel, 'content type', contentType);
  if (replyTo !== undefined) properties.responseTopic = replyTo;
  if (correlationId !== undefined) properties.correlationData = asBuffer(correlationId);
  if (ttl !== undefined) properties.messageExpiryInterval = Math.ceil(ttl / 1000);
  return properties;
}

function checkText(channel: string, name: string, text: string): string {
  if (!FORBIDDEN.test(text)) return text;
  const what = `MQTT cannot carry a control character in ${quote(name)} of the message for ${quote(channel)}.`;
  throw new MessagingError('UNSUPPORTED', `${what} Escape it, or put the text in the payload.`);
}

export function fromPublish({ topic, payload, properties = {} }: IPublishPacket): Packet {
  // A user property may repeat. As with Kafka's headers, the last one counts.
  const entries = Object.entries(properties.userProperties ?? {}).map(
    ([name, value]) => [name, typeof value === 'string' ? value : (value.at(-1) ?? '')] as const,
  );
  const { headers, id, key } = splitHeaders(entries);
  return {
    channel: topic,
    body: payload as Buffer,
    contentType: properties.contentType,
    headers,
    id,
    key,
    correlationId: properties.correlationData,
    replyTo: properties.responseTopic,
  };
}

export function toWill(
  { channel, data, retain = false, headers = {} }: MqttWill,
  { qos = 1 }: Settings,
): IClientOptions['will'] {
  const { body, contentType } = encodeData(channel, data);
  const properties = toProperties({ channel, body, contentType, headers });
  return { topic: channel, payload: asBuffer(body), qos, retain, properties };
}
