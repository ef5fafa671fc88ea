/** A bundle is several small frames in one WebSocket message, which costs far less than a message for each. */
import { rule } from '../../../src/core/adapter/index.js';
import { encodeFrame, type Frame, type FrameData, MalformedFrame, NO_BODY } from './frames.js';

const MAX_FRAMES = 256;
const MAX_BYTES = 32 * 1024;
/** Upper bounds on a bundle's overhead: its fixed part, and what each frame adds. */
const BUNDLE_OVERHEAD = 48;
const FRAME_OVERHEAD = 8;

/** From a promise callback, `process.nextTick` waits for all pending microtasks, and so batches more frames. */
const nextTick: (callback: () => void) => void = globalThis.process?.nextTick ?? queueMicrotask;

/** Sends frames in order. After `enable`, the frames added in one tick are sent as one bundle. */
export class FrameBatcher {
  readonly #send: (data: FrameData) => void;
  #limit = 0;
  #heads: string[] = [];
  #sizes: number[] = [];
  #bodies: Uint8Array[] = [];
  #bytes = BUNDLE_OVERHEAD;

  constructor(send: (data: FrameData) => void) {
    this.#send = send;
  }

  /** Starts bundling. Call it once the peer has said that it accepts bundles, with its limit on a message's size. */
  enable(maxFrameBytes = MAX_BYTES): void {
    this.#limit = Math.min(maxFrameBytes, MAX_BYTES);
  }

  /** @param head As JSON. */
  add(head: string, body?: Uint8Array): void {
    const bytes = FRAME_OVERHEAD + 3 * head.length + (body?.length ?? 0);
    if (this.#bytes + bytes > this.#limit || this.#heads.length === MAX_FRAMES) this.flush();
    if (this.#heads.push(head) === 1 && this.#limit > 0) nextTick(this.flush);
    this.#sizes.push(body?.length ?? 0);
    if (body) this.#bodies.push(body);
    this.#bytes += bytes;
    if (this.#bytes > this.#limit) this.flush();
  }

  readonly flush = (): void => {
    const [heads, sizes, bodies] = [this.#heads, this.#sizes, this.#bodies];
    if (heads.length === 0) return;
    this.#heads = [];
    this.#sizes = [];
    this.#bodies = [];
    this.#bytes = BUNDLE_OVERHEAD;
    const head = heads.length === 1 ? (heads[0] as string) : `{"type":"bundle","heads":[${heads}],"sizes":[${sizes}]}`;
    this.#send(encodeFrame(head, bodies));
  };
}

/** The frames in a bundle, or else the frame itself. Throws `MalformedFrame`, and nothing else. */
export function unbundle(frame: Frame): Frame[] {
  const { type, heads, sizes } = frame.head;
  if (type !== 'bundle') return [frame];
  if (!Array.isArray(heads) || !Array.isArray(sizes) || heads.length !== sizes.length || heads.length > MAX_FRAMES) {
    throw new MalformedFrame(`a bundle must have "heads" and as many "sizes", at most ${MAX_FRAMES}`);
  }
  const { body } = frame;
  let end = 0;
  const frames = heads.map((head: Frame['head'], index): Frame => {
    const size = sizes[index];
    if (!rule.object.accepts(head) || head.type === 'bundle' || !Number.isSafeInteger(size) || size < 0) {
      throw new MalformedFrame('a bundle may hold only other frames, each with a whole number as its size');
    }
    end += size;
    return { head, body: size === 0 ? NO_BODY : body.subarray(end - size, end) };
  });
  if (end !== body.length) throw new MalformedFrame('the "sizes" of a bundle must add up to its body');
  return frames;
}
