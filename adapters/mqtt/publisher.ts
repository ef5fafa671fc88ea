import { type ConnectContext, noResponder, type OutgoingPacket, quote, Roster } from '../../src/core/adapter/index.js';
import { LAST_PUBLISH_ID } from './client-options.js';
import type { AckKind } from './codec/packet-reader.js';
import { type Framing, PUBREL, writeAck, writePublish } from './codec/write-publish.js';
import { toCopy } from './copy.js';
import { reasonCodeText, toMessagingError } from './errors.js';
import { checkResponseTopic } from './message-mapping.js';
import { warnAlteredCopy } from './reports.js';
import type { Socket } from './socket.js';

const NO_MATCHING_SUBSCRIBERS = 0x10;
const FIRST_ERROR_CODE = 0x80;

interface PendingPublish {
  readonly packet: OutgoingPacket;
  resolve(): void;
  reject(error: Error): void;
}

/** Writes publishes to one connection, and settles each when the broker acknowledges it. */
export class Publisher {
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #framing: Framing;
  readonly #unconfirmed = new Roster<number, PendingPublish>();
  #lastId = 0;
  #written: Promise<void> | undefined;

  constructor(socket: Socket, context: ConnectContext, v5: boolean) {
    this.#socket = socket;
    this.#context = context;
    this.#framing = {
      v5,
      maxPacketBytes: Math.min(socket.connack.properties?.maximumPacketSize ?? Infinity, 2 ** 28),
    };
    socket.onAck = (kind, packetId, reasonCode) => this.#onAck(kind, packetId, reasonCode);
  }

  send(packet: OutgoingPacket, qos: number): Promise<void> {
    return new Promise((resolve, reject) => {
      if (packet.kind === 'reply') checkResponseTopic(packet.channel);
      do this.#lastId = (this.#lastId % LAST_PUBLISH_ID) + 1;
      while (this.#unconfirmed.has(this.#lastId));
      const copy = packet.copy && this.#framing.v5 ? toCopy(packet) : undefined;
      writePublish(this.#socket.writeBuffer, copy?.publish ?? packet, qos, this.#lastId, this.#framing);
      if (copy?.altered.length) warnAlteredCopy(this.#context, packet.channel, copy.altered);
      if (qos > 0) this.#unconfirmed.set(this.#lastId, { packet, resolve, reject });
      else resolve(this.#whenWritten());
    });
  }

  /** For QoS 0: resolves when the socket has accepted this tick's writes. On a lost connection the core takes over. */
  #whenWritten(): Promise<void> {
    const { writeBuffer, stream } = this.#socket;
    this.#written ??= new Promise((resolve) => {
      setImmediate(() => {
        this.#written = undefined;
        writeBuffer.flush();
        if (stream.writableNeedDrain) stream.once('drain', resolve);
        else if (this.#socket.live) resolve();
      });
    });
    return this.#written;
  }

  #onAck(ack: AckKind, messageId: number, reasonCode: number): void {
    const sent = this.#unconfirmed.get(messageId);
    if (!sent) return;
    if (ack === 'pubrec' && reasonCode < FIRST_ERROR_CODE) {
      writeAck(this.#socket.writeBuffer, PUBREL, messageId);
      return;
    }
    this.#unconfirmed.delete(messageId);
    const { kind, channel } = sent.packet;
    if (reasonCode >= FIRST_ERROR_CODE) {
      const cause = new Error(reasonCodeText(reasonCode));
      sent.reject(toMessagingError(`the message for ${quote(channel)}`, cause, reasonCode));
    } else if (kind === 'request' && reasonCode === NO_MATCHING_SUBSCRIBERS) sent.reject(noResponder(channel));
    else sent.resolve();
  }
}
