import type { Adapter } from '../../src/core/adapter/index.js';
import { MqttConnection } from './connection.js';
import { toWill } from './message-mapping.js';
import { type MqttOptions, readSettings } from './options.js';
import { PROTOCOL } from './original.js';

export type { MqttOptions, MqttWill } from './options.js';

/**
 * MQTT 5 or 3.1.1, over TCP, TLS or WebSocket.
 *
 * @example
 * const will = { channel: 'status/meter-1', data: 'offline', retain: true };
 * const bus = await connect(mqtt({ url: 'mqtt://localhost', will }), { clientId: 'meter-1' });
 */
export function mqtt(options: MqttOptions): Adapter {
  const settings = readSettings(options);
  const will = settings.will && toWill(settings.will, settings);
  return {
    name: settings.version === '3.1.1' ? 'MQTT 3.1.1' : 'MQTT',
    url: settings.url.safe,
    protocol: settings.version === '3.1.1' ? undefined : PROTOCOL,
    checkName: (name) => (name.startsWith('$share/') ? 'use the option "group" to share a subscription' : undefined),
    connect: (context) => MqttConnection.open(settings, context, will),
  };
}
