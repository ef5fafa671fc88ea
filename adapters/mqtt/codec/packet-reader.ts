import { Writable } from 'node:stream';
import type { IPublishPacket } from 'mqtt';
import { readPublish } from './read-publish.js';

const PUBLISH = 3;
const PUBACK = 4;
const PUBREC = 5;
const PUBCOMP = 7;

/** The packets with which the broker acknowledges a publish of ours. */
export type AckKind = 'puback' | 'pubrec' | 'pubcomp';

export interface PacketSink {
  /** Returns false to pause the reader until `resume` is called. */
  publish(packet: IPublishPacket): boolean;
  ack(kind: AckKind, packetId: number, reasonCode: number): void;
  /** Gets every other packet, unparsed. To keep the order, the reader waits until `done` is called. */
  other(bytes: Buffer, done: () => void): void;
}

/**
 * Splits the bytes from the broker into packets, and parses PUBLISH, PUBACK, PUBREC and PUBCOMP itself, because MQTT.js
 * would acknowledge a PUBLISH before its handler has finished. A malformed packet makes this stream emit `'error'`.
 */
export class PacketReader extends Writable {
  readonly #v5: boolean;
  readonly #sink: PacketSink;
  #bytes: Buffer = Buffer.alloc(0);
  #at = 0;
  /** The pieces of a packet that spans chunks. */
  #parts: Buffer[] = [];
  #partBytes = 0;
  /** That packet's full size, or 0 while its fixed header is incomplete. */
  #expected = 0;
  #chunkDone: ((error?: Error) => void) | undefined;
  #blocked: 'paused' | 'forwarding' | undefined;
  #reading = false;

  constructor(v5: boolean, sink: PacketSink) {
    super();
    this.#v5 = v5;
    this.#sink = sink;
  }

  get paused(): boolean {
    return this.#blocked === 'paused';
  }

  resume(): void {
    if (this.paused) this.#unblock();
  }

  override _write(chunk: Buffer, _encoding: string, done: (error?: Error) => void): void {
    this.#bytes = chunk;
    this.#at = 0;
    this.#chunkDone = done;
    this.#read();
  }

  readonly #unblock = (): void => {
    this.#blocked = undefined;
    if (!this.#reading) this.#read();
  };

  #read(): void {
    let failure: Error | undefined;
    this.#reading = true;
    try {
      while (!this.#blocked && this.#at < this.#bytes.length) {
        if (this.#partBytes > 0) this.#continuePacket();
        else this.#startPacket();
      }
    } catch (cause) {
      failure = cause as Error;
    }
    this.#reading = false;
    if (this.#blocked && !failure) return;
    const done = this.#chunkDone;
    this.#chunkDone = undefined;
    done?.(failure);
  }

  #startPacket(): void {
    const [bytes, start] = [this.#bytes, this.#at];
    const size = sizeOfPacket(bytes, start);
    if (size === 0 || start + size > bytes.length) {
      this.#expected = size;
      this.#takePart(bytes.length - start);
    } else {
      this.#at += size;
      this.#dispatch(bytes, start, start + size);
    }
  }

  #continuePacket(): void {
    this.#takePart(
      this.#expected === 0 ? 1 : Math.min(this.#expected - this.#partBytes, this.#bytes.length - this.#at),
    );
    if (this.#expected === 0) this.#expected = sizeOfPacket(Buffer.concat(this.#parts), 0);
    if (this.#partBytes !== this.#expected) return;
    const packet = Buffer.concat(this.#parts, this.#partBytes);
    this.#parts = [];
    this.#partBytes = 0;
    this.#dispatch(packet, 0, packet.length);
  }

  #takePart(count: number): void {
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
      if (!this.#sink.publish(readPublish(first, bytes, at, end, this.#v5))) this.#blocked = 'paused';
    } else if (type === PUBACK || type === PUBREC || type === PUBCOMP) {
      if (end - at < 2) throw new Error('the broker sent an acknowledgement without a packet id');
      const kind = type === PUBACK ? 'puback' : type === PUBREC ? 'pubrec' : 'pubcomp';
      this.#sink.ack(kind, bytes.readUInt16BE(at), this.#v5 && end - at > 2 ? (bytes[at + 2] as number) : 0);
    } else {
      this.#blocked = 'forwarding';
      this.#sink.other(bytes.subarray(start, end), this.#unblock);
    }
  }
}

/** The size including the fixed header, or 0 if that header is still incomplete. */
function sizeOfPacket(bytes: Buffer, start: number): number {
  let remaining = 0;
  for (let index = 0; index < 4; index++) {
    const byte = bytes[start + 1 + index];
    if (byte === undefined) return 0;
    remaining |= (byte & 0x7f) << (7 * index);
    if (byte < 0x80) return 2 + index + remaining;
  }
  throw new Error('the broker sent a packet whose length is malformed');
}
