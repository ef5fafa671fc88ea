/** Every use of MQTT.js beyond its documented API. Its version is pinned for their sake. */
import type { IPublishPacket, MqttClient, Packet } from 'mqtt';

const WITHHELD = new Error('The acknowledgement is withheld');

/**
 * Calls `take` for each incoming PUBLISH, and acknowledges none. The client reads nothing further until `take` has
 * called `next`.
 *
 * MQTT.js has no deferred acknowledgement, but it skips PUBACK and PUBREC and reads on if `customHandleAcks` reports
 * an error. That hook is set after construction, because the constructor discards it under version 3.1.1.
 */
export function takeOverPublishes(client: MqttClient, take: (packet: IPublishPacket, next: () => void) => void): void {
  client.options.customHandleAcks = (_topic, _payload, packet, done) => take(packet, () => done(WITHHELD));
  client.handleMessage = (packet, done) => take(packet, done);
}

/** Whether an `'error'` event is only the echo of {@link takeOverPublishes}. */
export function isWithheldAck(error: unknown): boolean {
  return error === WITHHELD;
}

/** Writes a packet that the client has no method for: a DISCONNECT that waits for nothing. */
export function sendPacket(client: MqttClient, packet: Packet): void {
  (client as unknown as { _sendPacket(packet: Packet): void })._sendPacket(packet);
}

/** Tells the broker that we are alive, without expecting the answer, which cannot be read while reading is paused. */
export function pingWithoutWaiting(client: MqttClient): void {
  client.sendPing();
  client.reschedulePing(true);
}
