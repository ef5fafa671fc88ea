import { Condition, onAbort } from '../../core/async/waiting.js';
import { CommandError, exitCodeOf, messageOf } from '../errors.js';
import { counted } from '../output/stderr.js';
import type { Content } from './content.js';
import type { Line } from './lines.js';

const MAX_MESSAGES = 500;
const MAX_LENGTH = 4 * 1024 * 1024;

export type Publish = (content: Content) => Promise<void>;

/** Publishes lines in order, with a bounded number unconfirmed, and stops at the first failure. */
export class LinePublisher {
  confirmed = 0;
  readonly #publish: Publish;
  readonly #stop = new AbortController();
  readonly #belowLimit = new Condition(() => this.#inFlight < MAX_MESSAGES && this.#length < MAX_LENGTH);
  readonly #idle = new Condition(() => this.#inFlight === 0);
  #inFlight = 0;
  #length = 0;
  #lastSent = 0;
  #failed: { line: number; error: unknown } | undefined;

  constructor(publish: Publish, interrupt: AbortSignal) {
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
        void this.#send(line);
        // Wait for the first confirmation, so that a forbidden channel causes one refusal and not hundreds.
        await (this.confirmed === 0 ? this.#idle : this.#belowLimit).wait();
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

  async #send({ number, content }: Line<Content>): Promise<void> {
    this.#inFlight++;
    this.#length += content.length;
    try {
      // This throws synchronously for a line that cannot be encoded, which then does not count as sent.
      const confirmation = this.#publish(content);
      this.#lastSent = number;
      await confirmation;
      this.confirmed++;
    } catch (error) {
      if (!this.#failed || number < this.#failed.line) this.#failed = { line: number, error };
      this.#stop.abort(error);
    }
    this.#inFlight--;
    this.#length -= content.length;
    this.#belowLimit.check();
    this.#idle.check();
  }
}
