import { open } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { abortable } from '../../core/async/waiting.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import { type CommandError, inputError } from '../errors.js';

/** A file or standard input, read once. */
export class Source {
  /** For use in error messages. */
  readonly name: string;
  readonly size: number | undefined;
  bytesRead = 0;
  readonly #stream: Readable;

  /** @param path Standard input, if it is left out or `-`. */
  static async open(path: string | undefined): Promise<Source> {
    if (path === undefined || path === '-') return new Source('standard input', process.stdin);
    try {
      const file = await open(path);
      const stats = await file.stat();
      if (stats.isDirectory()) throw new Error('it is a folder');
      return new Source(quote(path), file.createReadStream(), stats.isFile() ? stats.size : undefined);
    } catch (cause) {
      throw unreadable(quote(path), cause);
    }
  }

  constructor(name: string, stream: Readable, size?: number) {
    this.name = name;
    this.#stream = stream;
    this.size = size;
  }

  /** Throws the signal's reason when that aborts, even while it is waiting for input. */
  async *chunks(signal: AbortSignal): AsyncGenerator<Buffer> {
    const chunks: AsyncIterator<Buffer> = this.#stream[Symbol.asyncIterator]();
    for (;;) {
      const reading = chunks.next().catch((cause) => Promise.reject(unreadable(this.name, cause)));
      const { done, value } = await abortable(reading, signal);
      if (done) return;
      this.bytesRead += value.length;
      yield value;
    }
  }
}

function unreadable(name: string, cause: unknown): CommandError {
  return inputError(`Cannot read ${name}: ${reasonOf(cause)}.`);
}
