import type { Writable } from 'node:stream';

type Outlet = Pick<Writable, 'write' | 'writable' | 'cork' | 'uncork'>;

const SLAB_BYTES = 16 * 1024;
/** Large bodies do better several at a time: each write wakes the broker. */
const MAX_UNCOPIED_BYTES = 512 * 1024;

/**
 * Gathers the packets of one turn of the event loop into one write. A slab's worth leaves at once, so that the broker
 * has something to work on meanwhile. Only whole packets are written, so the client's own may go between them.
 */
export class WriteBuffer {
  /** Write at `offset`, within what `reserve` was asked for, and advance it. */
  slab: Buffer = Buffer.alloc(0);
  offset = 0;
  readonly #stream: Outlet;
  /** What waits ahead of the slab's bytes from `#start` on. */
  #pieces: Uint8Array[] = [];
  #sealedBytes = 0;
  #uncopiedBytes = 0;
  #start = 0;
  #scheduled = false;

  constructor(stream: Outlet) {
    this.#stream = stream;
  }

  reserve(bytes: number): void {
    if (this.offset + bytes <= this.slab.length) return;
    this.#seal();
    this.slab = Buffer.allocUnsafeSlow(Math.max(bytes, SLAB_BYTES));
    this.offset = this.#start = 0;
  }

  /** Adds bytes that will not change. Large ones are not copied. */
  append(bytes: Uint8Array): void {
    if (bytes.length > SLAB_BYTES / 2) {
      this.#seal();
      this.#pieces.push(bytes);
      this.#uncopiedBytes += bytes.length;
      return;
    }
    this.reserve(bytes.length);
    this.slab.set(bytes, this.offset);
    this.offset += bytes.length;
  }

  /** Says that a packet is whole. */
  commit(): void {
    const copiedBytes = this.#sealedBytes + this.offset - this.#start;
    if (copiedBytes >= SLAB_BYTES || this.#uncopiedBytes >= MAX_UNCOPIED_BYTES) this.flush();
    else if (!this.#scheduled) {
      this.#scheduled = true;
      setImmediate(this.#endOfTurn);
    }
  }

  flush(): void {
    this.#seal();
    const pieces = this.#pieces;
    if (pieces.length === 0) return;
    this.#pieces = [];
    this.#sealedBytes = this.#uncopiedBytes = 0;
    if (!this.#stream.writable) return;
    this.#stream.cork();
    for (const piece of pieces) this.#stream.write(piece);
    this.#stream.uncork();
  }

  readonly #endOfTurn = (): void => {
    this.#scheduled = false;
    this.flush();
  };

  #seal(): void {
    if (this.offset === this.#start) return;
    this.#pieces.push(this.slab.subarray(this.#start, this.offset));
    this.#sealedBytes += this.offset - this.#start;
    this.#start = this.offset;
  }
}
