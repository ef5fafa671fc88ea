import type { IClientOptions, IPublishPacket } from 'mqtt';
import type { Packet } from '../../src/core/adapter/index.js';
import { encodeData, MessagingError, patternLevels, quote, splitHeaders } from '../../src/core/adapter/index.js';
import { asBuffer } from '../shared/buffers.js';
import { userPropertiesOf } from './codec/user-properties.js';
import type { MqttWill, Settings } from './options.js';
import { MqttOriginal, type ReceivedPublish } from './original.js';

/** A broker may drop the connection if any string contains one of these characters. Mosquitto does. */
export const FORBIDDEN = /[\p{Cc}\p{Noncharacter_Code_Point}]/u;
const UNPUBLISHABLE_TOPIC = /^$|[+#]|^\$(?:SYS|share|CONTROL)/;
/** Mosquitto's limit. */
const MAX_LEVELS = 200;

export function toFilter(pattern: string, group?: string): string {
  const filter = patternLevels(pattern).join('/');
  return group === undefined ? filter : `$share/${group}/${filter}`;
}

/** The requester chooses the response topic, and the broker would disconnect us for publishing to an invalid one. */
export function checkResponseTopic(topic: string): void {
  const tooDeep = topic.length >= MAX_LEVELS && topic.split('/').length > MAX_LEVELS;
  if (!UNPUBLISHABLE_TOPIC.test(topic) && !FORBIDDEN.test(topic) && !tooDeep) return;
  throw new MessagingError('INVALID_CHANNEL', `The requester's response topic ${quote(topic)} is not a valid topic.`);
}

export function checkText(channel: string, name: string, text: string): string {
  if (!FORBIDDEN.test(text)) return text;
  const what = `MQTT cannot carry a control character in ${quote(name)} of the message for ${quote(channel)}.`;
  throw new MessagingError('UNSUPPORTED', `${what} Escape it, or put the text in the payload.`);
}

export function toPacket(publish: IPublishPacket): Packet {
  const { topic, payload, properties = {} } = publish;
  const { headers, headerValues, id, key } = splitHeaders(userPropertiesOf(properties));
  return {
    channel: topic,
    body: payload as Buffer,
    contentType: properties.contentType,
    headers,
    headerValues,
    id,
    key,
    correlationId: properties.correlationData,
    replyTo: properties.responseTopic,
    original: publish.properties && new MqttOriginal(publish as ReceivedPublish),
  };
}

export function toWill(
  { channel, data, retain = false, headers = {} }: MqttWill,
  { qos = 1 }: Settings,
): IClientOptions['will'] {
  const { body, contentType } = encodeData(channel, data);
  for (const [name, value] of Object.entries(headers)) checkText(channel, name, name + value);
  // Given an empty object of user properties, MQTT.js would never write the packet.
  const properties = { contentType, ...(Object.keys(headers).length > 0 && { userProperties: headers }) };
  return { topic: channel, payload: asBuffer(body), qos, retain, properties };
}
