/** Every use of MQTT.js beyond its documented API. Its version is pinned for their sake. */
import type { Writable } from 'node:stream';
import type { MqttClient, Packet } from 'mqtt';

/** Makes the socket feed `reader`, and returns the client's own input, which the socket fed until now. */
export function divertInput({ stream }: MqttClient, reader: Writable): Writable {
  const socket = stream as unknown as NodeJS.ReadableStream & { _readableState: { pipes: Writable[] } };
  const input = socket._readableState.pipes[0] as Writable;
  socket.unpipe(input);
  socket.pipe(reader);
  return input;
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
