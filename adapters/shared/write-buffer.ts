import type { Writable } from 'node:stream';

const SLAB_BYTES = 16 * 1024;
/** Large bodies are also written several at a time, because each write wakes the broker. */
const MAX_UNCOPIED_BYTES = 512 * 1024;

/**
 * Coalesces the packets of one event-loop tick into one write. A full slab is written early, so that the broker can
 * start on it. Only whole packets are written, so the client library can safely write its own between two flushes.
 */
export class WriteBuffer {
  /** Callers `reserve` space, write into this at `offset`, and advance `offset`. */
  slab: Buffer = Buffer.alloc(0);
  offset = 0;
  readonly #stream: Writable;
  /** Chunks that are ready to write. The slab's bytes from `#start` to `offset` follow them. */
  #chunks: Uint8Array[] = [];
  #sealedBytes = 0;
  #uncopiedBytes = 0;
  #start = 0;
  /** Not `coalesce`, whose extra call makes writing a small packet a fifth slower. */
  #scheduled = false;

  constructor(stream: Writable) {
    this.#stream = stream;
  }

  reserve(bytes: number): void {
    if (this.offset + bytes <= this.slab.length) return;
    this.#seal();
    this.slab = Buffer.allocUnsafeSlow(Math.max(bytes, SLAB_BYTES));
    this.offset = this.#start = 0;
  }

  /** Large arrays are not copied, so `bytes` must not change afterwards. */
  append(bytes: Uint8Array): void {
    if (bytes.length > SLAB_BYTES / 2) {
      this.#seal();
      this.#chunks.push(bytes);
      this.#uncopiedBytes += bytes.length;
      return;
    }
    this.reserve(bytes.length);
    this.slab.set(bytes, this.offset);
    this.offset += bytes.length;
  }

  /** Marks the end of a packet. */
  commit(): void {
    const copiedBytes = this.#sealedBytes + this.offset - this.#start;
    if (copiedBytes >= SLAB_BYTES || this.#uncopiedBytes >= MAX_UNCOPIED_BYTES) this.flush();
    else if (!this.#scheduled) {
      this.#scheduled = true;
      setImmediate(this.#scheduledFlush);
    }
  }

  flush(): void {
    this.#seal();
    const chunks = this.#chunks;
    if (chunks.length === 0) return;
    this.#chunks = [];
    this.#sealedBytes = this.#uncopiedBytes = 0;
    if (!this.#stream.writable) return;
    this.#stream.cork();
    for (const chunk of chunks) this.#stream.write(chunk);
    this.#stream.uncork();
  }

  readonly #scheduledFlush = (): void => {
    this.#scheduled = false;
    this.flush();
  };

  #seal(): void {
    if (this.offset === this.#start) return;
    this.#chunks.push(this.slab.subarray(this.#start, this.offset));
    this.#sealedBytes += this.offset - this.#start;
    this.#start = this.offset;
  }
}
