import type { Writable } from 'node:stream';

const SLAB_BYTES = 16 * 1024;

/**
 * Gathers the packets of one turn of the event loop into one write. A full slab leaves at once, so that the broker has
 * something to work on meanwhile.
 */
export class Outflow {
  /** Write at `offset`, within what `reserve` was asked for, and advance it. */
  slab: Buffer = Buffer.alloc(0);
  offset = 0;
  readonly #stream: Pick<Writable, 'write' | 'writable'>;
  #flushedTo = 0;
  #scheduled = false;

  constructor(stream: Pick<Writable, 'write' | 'writable'>) {
    this.#stream = stream;
  }

  reserve(bytes: number): void {
    if (this.offset + bytes > this.slab.length) {
      this.flush();
      this.slab = Buffer.allocUnsafeSlow(Math.max(bytes, SLAB_BYTES));
      this.offset = this.#flushedTo = 0;
    }
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.flush();
    });
  }

  /** Adds bytes that will not change. Large ones are not copied. */
  append(bytes: Uint8Array): void {
    if (bytes.length > SLAB_BYTES / 2) {
      this.flush();
      if (this.#stream.writable) this.#stream.write(bytes);
      return;
    }
    this.reserve(bytes.length);
    this.slab.set(bytes, this.offset);
    this.offset += bytes.length;
  }

  /** PUBACK, PUBREC or PUBREL, which for success are their first byte and a packet id. */
  acknowledge(firstByte: number, packetId: number): void {
    this.reserve(4);
    this.offset = this.slab.writeUInt32BE(firstByte * 2 ** 24 + (2 << 16) + packetId, this.offset);
  }

  flush(): void {
    if (this.offset > this.#flushedTo && this.#stream.writable) {
      this.#stream.write(this.slab.subarray(this.#flushedTo, this.offset));
    }
    this.#flushedTo = this.offset;
  }
}

export const PUBACK = 0x40;
export const PUBREC = 0x50;
export const PUBREL = 0x62;
