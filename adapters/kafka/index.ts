import type { Adapter } from '../../src/core/adapter/index.js';
import { KafkaConnection } from './connection.js';
import { checkName } from './names.js';
import { type KafkaOptions, readSettings } from './options.js';
import { PROTOCOL } from './to-packet.js';

export type { KafkaRecord } from './native.js';
export type { KafkaNativeOptions, KafkaOptions } from './options.js';

/**
 * Apache Kafka, over TCP or TLS, with or without SASL.
 *
 * @example
 * const bus = await connect(kafka({ url: 'kafka://a:9092,b:9092', partitions: 6, replicas: 3 }));
 */
export function kafka(options: KafkaOptions): Adapter {
  const settings = readSettings(options);
  return {
    name: 'Kafka',
    url: settings.url.safe,
    protocol: PROTOCOL,
    checkName: (name) => checkName(name, settings.topicLevels),
    connect: (context) => KafkaConnection.open(settings, context),
  };
}
