import { Condition, onAbort } from '../../core/async/waiting.js';
import { CommandError, exitCodeOf, messageOf } from '../errors.js';
import { counted } from '../output/stderr.js';
import type { Content } from './content.js';
import type { Line } from './lines.js';

const MAX_MESSAGES = 500;
const MAX_LENGTH = 4 * 1024 * 1024;

/** Publishes lines in order, with a bounded number unconfirmed, and stops at the first failure. */
export class LinePublisher {
  confirmed = 0;
  readonly #publish: (content: Content) => Promise<void>;
  readonly #stop = new AbortController();
  readonly #room = new Condition(() => this.#inFlight < MAX_MESSAGES && this.#length < MAX_LENGTH);
  readonly #idle = new Condition(() => this.#inFlight === 0);
  #inFlight = 0;
  #length = 0;
  #lastSent = 0;
  #failed: { line: number; error: unknown } | undefined;

  constructor(publish: (content: Content) => Promise<void>, interrupt: AbortSignal) {
    this.#publish = publish;
    onAbort(interrupt, () => this.#stop.abort(interrupt.reason));
  }

  /** @param read Its signal aborts when no further line is wanted. */
  async run(read: (signal: AbortSignal) => AsyncIterable<Line<Content>>, startLine: number): Promise<void> {
    const { signal } = this.#stop;
    let stopped: { error: unknown } | undefined;
    try {
      for await (const line of read(signal)) {
        signal.throwIfAborted();
        if (line.number < startLine) continue;
        this.#send(line);
        // The first goes alone: a forbidden channel then costs one refusal, not hundreds.
        await (this.confirmed === 0 ? this.#idle : this.#room).wait();
      }
    } catch (error) {
      stopped = { error };
    }
    await this.#idle.wait();

    if (this.#failed) {
      const { line, error } = this.#failed;
      const later = this.#lastSent > line ? `, and those up to line ${this.#lastSent} may have arrived` : '';
      const rest = this.confirmed > 0 ? ` The lines before it were confirmed${later}.` : '';
      throw new CommandError(exitCodeOf(error), `Line ${line} was not confirmed. ${messageOf(error)}${rest}`);
    }
    if (!stopped) return;
    const sent = `Published ${counted(this.confirmed, 'message')}; --start-line ${this.#lastSent + 1} goes on from there.`;
    throw new CommandError(
      exitCodeOf(stopped.error),
      `${messageOf(stopped.error)} ${this.confirmed ? sent : 'Nothing was sent.'}`,
    );
  }

  #send({ number, content }: Line<Content>): void {
    const { length } = content;
    let sending: Promise<void>;
    try {
      sending = this.#publish(content);
    } catch (error) {
      this.#fail(number, error);
      return;
    }
    this.#inFlight++;
    this.#length += length;
    this.#lastSent = number;
    const settle = (): void => {
      this.#inFlight--;
      this.#length -= length;
      this.#room.check();
      this.#idle.check();
    };
    sending.then(
      () => {
        this.confirmed++;
        settle();
      },
      (error) => {
        this.#fail(number, error);
        settle();
      },
    );
  }

  #fail(line: number, error: unknown): void {
    if (!this.#failed || line < this.#failed.line) this.#failed = { line, error };
    this.#stop.abort(error);
  }
}
