import { Mutex } from '../../async/mutex.js';
import { codeOf, wrapError } from '../../errors/messaging-error.js';
import type { Reporter } from '../../errors/reporter.js';
import { checkedEntry } from './entries.js';
import type { Outbox, OutboxEntry, OutboxMessage } from './store.js';

/** An entry, and where to find it again. Positions cannot be compared, and `read` starts only behind one. */
export interface StoredEntry extends OutboxEntry {
  /** The position before it. */
  readonly after: string | undefined;
}

const RETRYING = 'Retrying. Nothing is sent meanwhile, so check its storage';

/** Gives an outbox one call at a time, removes finished entries in batches, and reports what fails. */
export class SerialStore {
  readonly #outbox: Outbox;
  readonly #reporter: Reporter;
  readonly #mutex = new Mutex();
  /** The positions of messages that are confirmed or have expired, and that the outbox has yet to remove. */
  #finished: string[] = [];

  constructor(outbox: Outbox, reporter: Reporter) {
    this.#outbox = outbox;
    this.#reporter = reporter;
  }

  get hasFinished(): boolean {
    return this.#finished.length > 0;
  }

  append(messages: readonly OutboxMessage[]): Promise<void> {
    return this.#mutex.run(() => this.#outbox.append(messages));
  }

  setAside(position: string, reason: string): Promise<void> {
    return this.#mutex.run(() => this.#outbox.setAside(position, reason));
  }

  /** Marks an entry for removal. No later `read` returns it. */
  finish(position: string): void {
    this.#finished.push(position);
  }

  /** Resolves to `undefined` after a failure, which it has reported. */
  read(limit: number, after: string | undefined): Promise<StoredEntry[] | undefined> {
    return this.#mutex.run(async () => {
      if (!(await this.#remove(RETRYING))) return undefined;
      try {
        const entries = (await this.#outbox.read(limit, after)).map(checkedEntry);
        return entries.map((entry, index) => ({ ...entry, after: entries[index - 1]?.position ?? after }));
      } catch (cause) {
        this.#report('Could not read from the outbox', cause, 'Retrying');
        return undefined;
      }
    });
  }

  /** Resolves to false after a failure, which it has reported. */
  removeFinished(): Promise<boolean> {
    return this.#mutex.run(() => this.#remove(RETRYING));
  }

  /** It never rejects. */
  close(): Promise<void> {
    return this.#mutex.run(async () => {
      const count = this.#finished.length;
      await this.#remove(`The next bus on it will send ${count} again, so receivers should set "dedupe"`, count);
      try {
        await this.#outbox.close?.();
      } catch (cause) {
        this.#report('Could not close the outbox', cause, 'Check its storage');
      }
    });
  }

  async #remove(outcome: string, replayed = 0): Promise<boolean> {
    const positions = this.#finished.slice();
    if (positions.length === 0) return true;
    try {
      await this.#outbox.remove(positions);
      this.#finished = this.#finished.slice(positions.length);
      return true;
    } catch (cause) {
      this.#report('Could not remove sent messages from the outbox', cause, outcome, replayed);
      return false;
    }
  }

  #report(what: string, cause: unknown, outcome: string, replayed = 0): void {
    const key = `${what} ${outcome} ${codeOf(cause)}`;
    this.#reporter.report(wrapError(what, cause, codeOf(cause), outcome), { key, replayed });
  }
}
