import { Writable } from 'node:stream';
import type { IPublishPacket } from 'mqtt';
import { readPublish } from './read-publish.js';

const PUBLISH = 3;
const PUBACK = 4;
const PUBREC = 5;
const PUBCOMP = 7;

/** The broker's answer to a publish of ours. */
export type AckKind = 'puback' | 'pubrec' | 'pubcomp';

export interface PacketSink {
  /** Returns false to have nothing further read until `readOn`. */
  publish(packet: IPublishPacket): boolean;
  answer(kind: AckKind, packetId: number, reasonCode: number): void;
  /** Takes any other packet whole. Nothing further is read until it calls `done`, which keeps the order. */
  other(bytes: Buffer, done: () => void): void;
}

/**
 * Splits what the broker sends into packets, and reads those that come with each message. MQTT.js would acknowledge a
 * PUBLISH before its handler has finished. A malformed packet is an `'error'` of this stream.
 */
export class PacketReader extends Writable {
  readonly #v5: boolean;
  readonly #sink: PacketSink;
  #bytes: Buffer = Buffer.alloc(0);
  #at = 0;
  /** The start of a packet that has not come in full, and how many bytes it will have if that is known. */
  #parts: Buffer[] = [];
  #partBytes = 0;
  #expected = 0;
  #chunkDone: ((error?: Error) => void) | undefined;
  #waiting: 'for the sink' | 'for the client' | undefined;
  #reading = false;

  constructor(v5: boolean, sink: PacketSink) {
    super();
    this.#v5 = v5;
    this.#sink = sink;
  }

  /** Whether the sink has asked for a stop. */
  get stalled(): boolean {
    return this.#waiting === 'for the sink';
  }

  readOn(): void {
    if (this.stalled) this.#resume();
  }

  override _write(chunk: Buffer, _encoding: string, done: (error?: Error) => void): void {
    this.#bytes = chunk;
    this.#at = 0;
    this.#chunkDone = done;
    this.#read();
  }

  readonly #resume = (): void => {
    this.#waiting = undefined;
    if (!this.#reading) this.#read();
  };

  #read(): void {
    let failure: Error | undefined;
    this.#reading = true;
    try {
      while (!this.#waiting && this.#at < this.#bytes.length) {
        if (this.#partBytes > 0) this.#continuePacket();
        else this.#startPacket();
      }
    } catch (cause) {
      failure = cause as Error;
    }
    this.#reading = false;
    if (this.#waiting && !failure) return;
    const done = this.#chunkDone;
    this.#chunkDone = undefined;
    done?.(failure);
  }

  #startPacket(): void {
    const [bytes, start] = [this.#bytes, this.#at];
    const size = sizeOfPacket(bytes, start);
    if (size === 0 || start + size > bytes.length) {
      this.#expected = size;
      this.#keep(bytes.length - start);
    } else {
      this.#at += size;
      this.#dispatch(bytes, start, start + size);
    }
  }

  #continuePacket(): void {
    this.#keep(this.#expected === 0 ? 1 : Math.min(this.#expected - this.#partBytes, this.#bytes.length - this.#at));
    if (this.#expected === 0) this.#expected = sizeOfPacket(Buffer.concat(this.#parts), 0);
    if (this.#partBytes !== this.#expected) return;
    const packet = Buffer.concat(this.#parts, this.#partBytes);
    this.#parts = [];
    this.#partBytes = 0;
    this.#dispatch(packet, 0, packet.length);
  }

  #keep(count: number): void {
    this.#parts.push(this.#bytes.subarray(this.#at, this.#at + count));
    this.#partBytes += count;
    this.#at += count;
  }

  #dispatch(bytes: Buffer, start: number, end: number): void {
    const first = bytes[start] as number;
    const type = first >> 4;
    let at = start + 1;
    while ((bytes[at++] as number) & 0x80);
    if (type === PUBLISH) {
      if (!this.#sink.publish(readPublish(first, bytes, at, end, this.#v5))) this.#waiting = 'for the sink';
    } else if (type === PUBACK || type === PUBREC || type === PUBCOMP) {
      if (end - at < 2) throw new Error('the broker sent an acknowledgement without a packet id');
      const kind = type === PUBACK ? 'puback' : type === PUBREC ? 'pubrec' : 'pubcomp';
      this.#sink.answer(kind, bytes.readUInt16BE(at), this.#v5 && end - at > 2 ? (bytes[at + 2] as number) : 0);
    } else {
      this.#waiting = 'for the client';
      this.#sink.other(bytes.subarray(start, end), this.#resume);
    }
  }
}

/** With its fixed header, or 0 if that has not all come yet. */
function sizeOfPacket(bytes: Buffer, start: number): number {
  let remaining = 0;
  for (let place = 0; place < 4; place++) {
    const byte = bytes[start + 1 + place];
    if (byte === undefined) return 0;
    remaining |= (byte & 0x7f) << (7 * place);
    if (byte < 0x80) return 2 + place + remaining;
  }
  throw new Error('the broker sent a packet whose length is malformed');
}
