import mqtt from 'mqtt';
import { noResponder, type OutgoingPacket, quote, Roster } from '../../src/core/adapter/index.js';
import type { ClientConnection } from './client-connection.js';
import type { AckKind } from './codec/packet-reader.js';
import { type Framing, PUBREL, writeAck, writePublish } from './codec/write-publish.js';
import { toMessagingError } from './errors.js';
import { checkResponseTopic } from './message-mapping.js';
import { LAST_PUBLISH_ID } from './packet-ids.js';

const NO_MATCHING_SUBSCRIBERS = 0x10;
const FIRST_FAILURE = 0x80;

interface Unconfirmed {
  readonly packet: OutgoingPacket;
  resolve(): void;
  reject(error: Error): void;
}

/** Sends one session's publishes, and follows their acknowledgements. */
export class Publisher {
  readonly #session: ClientConnection;
  readonly #framing: Framing;
  readonly #unconfirmed = new Roster<number, Unconfirmed>();
  #lastId = 0;
  #written: Promise<void> | undefined;

  constructor(session: ClientConnection, v5: boolean) {
    this.#session = session;
    this.#framing = {
      v5,
      maxPacketBytes: Math.min(session.connack.properties?.maximumPacketSize ?? Infinity, 2 ** 28),
    };
    session.onAnswer = (kind, packetId, reasonCode) => this.#follow(kind, packetId, reasonCode);
  }

  send(packet: OutgoingPacket, qos: number): Promise<void> {
    return new Promise((resolve, reject) => {
      if (packet.kind === 'reply') checkResponseTopic(packet.channel);
      do this.#lastId = (this.#lastId % LAST_PUBLISH_ID) + 1;
      while (this.#unconfirmed.has(this.#lastId));
      writePublish(this.#session.outflow, packet, qos, this.#lastId, this.#framing);
      if (qos > 0) this.#unconfirmed.set(this.#lastId, { packet, resolve, reject });
      else resolve(this.#whenWritten());
    });
  }

  /** Resolves when the socket has taken all of this turn. If it never does, the session is lost and the core knows. */
  #whenWritten(): Promise<void> {
    const { outflow, client } = this.#session;
    this.#written ??= new Promise((resolve) => {
      setImmediate(() => {
        this.#written = undefined;
        outflow.flush();
        if ((client.stream as { writableNeedDrain?: boolean }).writableNeedDrain) client.stream.once('drain', resolve);
        else if (this.#session.live) resolve();
      });
    });
    return this.#written;
  }

  #follow(answer: AckKind, messageId: number, reasonCode: number): void {
    const sent = this.#unconfirmed.get(messageId);
    if (!sent) return;
    if (answer === 'pubrec' && reasonCode < FIRST_FAILURE) {
      writeAck(this.#session.outflow, PUBREL, messageId);
      return;
    }
    this.#unconfirmed.delete(messageId);
    const { kind, channel } = sent.packet;
    if (reasonCode >= FIRST_FAILURE) {
      const cause = new Error((mqtt.ReasonCodes as Record<number, string>)[reasonCode] ?? `code ${reasonCode}`);
      sent.reject(toMessagingError(`the message for ${quote(channel)}`, cause, reasonCode));
    } else if (kind === 'request' && reasonCode === NO_MATCHING_SUBSCRIBERS) sent.reject(noResponder(channel));
    else sent.resolve();
  }
}
