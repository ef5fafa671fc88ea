/** Every use of MQTT.js beyond its documented API. Its version is pinned because of them. */
import type { Duplex } from 'node:stream';
import type { MqttClient, Packet, StreamBuilder } from 'mqtt';
import tcp from 'mqtt/lib/connect/tcp';
import tls from 'mqtt/lib/connect/tls';
import { browserStreamBuilder, streamBuilder } from 'mqtt/lib/connect/ws';

/**
 * Opens the socket that `mqtt.connect()` would, with the transports that the package exports but does not document.
 * They implement the options for SOCKS proxies, TLS and WebSockets.
 */
export function openTransport(client: MqttClient): Duplex {
  const { options } = client;
  // A client never reconnects here, so only the first server counts.
  const { host, port, protocol: scheme } = options.servers?.[0] ?? options;
  const protocol = String(scheme || options.protocol)
    .replace(/:$/, '')
    .toLowerCase();
  if (options.servers) Object.assign(options, { host, hostname: host, port, protocol });
  const webSocket = options.forceNativeWebSocket ? browserStreamBuilder : streamBuilder;
  const transport = protocol.startsWith('ws') ? webSocket : protocol === 'mqtt' || protocol === 'tcp' ? tcp : tls;
  // Node imports a CommonJS module whole, while some bundlers and test runners unwrap its default export.
  const build: StreamBuilder = 'default' in transport ? transport.default : transport;
  return build(client, options) as Duplex;
}

/** Writes a packet that the client has no method for: a DISCONNECT that does not wait for pending acknowledgements. */
export function sendPacket(client: MqttClient, packet: Packet): void {
  (client as unknown as { _sendPacket(packet: Packet): void })._sendPacket(packet);
}

/** Sends a PINGREQ without timing the PINGRESP, which cannot be read while reading is paused. */
export function pingWithoutWaiting(client: MqttClient): void {
  client.sendPing();
  client.reschedulePing(true);
}
