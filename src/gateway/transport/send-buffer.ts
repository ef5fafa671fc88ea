import type { Writable } from 'node:stream';
import { Fifo } from '../../core/async/fifo.js';
import type { Settings } from '../options.js';

/** Roughly what a waiting frame takes beyond its own bytes. */
const FRAME_OVERHEAD = 64;
/** A client may read nothing for 3 s. That is counted in checks, so that a stall of this process does not count. */
const READ_CHECKS = 12;
const READ_CHECK_INTERVAL = 250;

interface FrameSink<Frame> {
  write(frame: Frame): void;
  /** Must call `clear` on the buffer. */
  cutOff(reason: string): void;
}

/** One client's unsent frames. They stay out of the socket, so that pings overtake them and a cut-off frees them. */
export class SendBuffer<Frame extends { readonly length: number }> {
  readonly #settings: Settings;
  readonly #stream: Writable;
  readonly #sink: FrameSink<Frame>;
  readonly #frames = new Fifo<Frame>();
  #bytes = 0;
  #readTimer: NodeJS.Timeout | undefined;
  #checksWithoutReading = 0;

  /** @param stream The stream behind `sink`. Frames wait here while it needs to drain. */
  constructor(settings: Settings, stream: Writable, sink: FrameSink<Frame>) {
    this.#settings = settings;
    this.#stream = stream;
    this.#sink = sink;
    stream.on('drain', () => {
      this.#checksWithoutReading = 0;
      this.#flush();
    });
  }

  get size(): number {
    return this.#frames.size;
  }

  push(frame: Frame): void {
    this.#frames.push(frame);
    this.#bytes += frame.length + FRAME_OVERHEAD;
    this.#flush();
    const { maxUnsentBytes, maxHeldBytes } = this.#settings;
    if (this.#bytes > maxHeldBytes) this.#sink.cutOff('too much is unsent; read faster');
    else if (this.#bytes > maxUnsentBytes) this.#watchReading();
  }

  /** Empties the buffer, and returns its frames. */
  clear(): Iterable<Frame> {
    this.#bytes = 0;
    this.#stopWatching();
    return this.#frames.clear();
  }

  #flush(): void {
    while (this.#frames.size > 0 && !this.#stream.writableNeedDrain) {
      const frame = this.#frames.shift() as Frame;
      this.#bytes -= frame.length + FRAME_OVERHEAD;
      this.#sink.write(frame);
    }
  }

  /** A burst may put a healthy client over `maxUnsentBytes`, so a client is cut off only if it also stops reading. */
  #watchReading(): void {
    if (this.#readTimer) return;
    this.#checksWithoutReading = 0;
    this.#readTimer = setInterval(() => {
      if (this.#bytes <= this.#settings.maxUnsentBytes) this.#stopWatching();
      else if (++this.#checksWithoutReading >= READ_CHECKS) this.#sink.cutOff('it has stopped reading');
    }, READ_CHECK_INTERVAL);
  }

  #stopWatching(): void {
    clearInterval(this.#readTimer);
    this.#readTimer = undefined;
  }
}
