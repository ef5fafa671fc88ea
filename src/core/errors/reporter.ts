import { Listeners } from './listeners.js';
import { MessagingError } from './messaging-error.js';
import { RateLimiter } from './rate-limiter.js';
import { reasonOf } from './text.js';

/** Where background failures go when nobody listens for `'error'`. `console` and pino fit as they are. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

/** What a report says besides its text. The numbers are messages, and are added to the counters of `bus.status()`. */
export interface ReportDetails {
  /** Names a condition that can repeat. Reports under one key are rate-limited, though every one is counted. */
  readonly key?: string | undefined;
  /** They will reach neither a handler nor a dead-letter channel. */
  readonly dropped?: number | undefined;
  /** They are delivered again, although they may have been handled. */
  readonly replayed?: number | undefined;
  /** They go on without part of their content, or with a part changed. */
  readonly altered?: number | undefined;
}

const stderrLogger: Logger = {
  warn: (message) => console.warn(`patchbus: ${message}`),
  error: (message) => console.error(`patchbus: ${message}`),
};

/** How many failures with one code the logger gets in full before it gets summaries. */
const LOG_BURST = 100;

const withRepeats = (text: string, repeats: number): string =>
  repeats === 0 ? text : `${text} (And ${repeats} more like it since the last report.)`;

/** Sends background failures to the `'error'` listeners, else to the logger. It never throws. */
export class Reporter {
  readonly counts = { dropped: 0, replayed: 0, altered: 0 };
  readonly listeners: Listeners<MessagingError> = new Listeners((thrown) => this.listenerThrew(thrown));
  readonly #logger: Logger;
  readonly #errors = new RateLimiter(1);
  readonly #warnings = new RateLimiter(1);
  readonly #logged = new RateLimiter(LOG_BURST);

  constructor(logger: Logger = stderrLogger) {
    this.#logger = logger;
  }

  /** Give a `key` unless the error is the outcome of one message, which a listener may need to record. */
  report(error: MessagingError, details?: ReportDetails): void {
    if (details) this.#count(details);
    if (details?.key === undefined) this.#emit(error);
    else {
      this.#errors.add(details.key, (repeats, flushed) => {
        const { code, message, cause } = error;
        if (flushed) this.log('warn', `${code}: ${withRepeats(message, repeats)}`);
        else this.#emit(repeats === 0 ? error : new MessagingError(code, withRepeats(message, repeats), { cause }));
      });
    }
  }

  /** Logs something that has not failed, but that the user should put right. The default `key` is the text. */
  warn(text: string, details: ReportDetails = {}): void {
    this.#count(details);
    this.#warnings.add(details.key ?? text, (repeats) => this.log('warn', withRepeats(text, repeats)));
  }

  /** Logs what the rate limits hold back. The listeners have heard of each condition already. */
  flush(): void {
    for (const limiter of [this.#errors, this.#warnings, this.#logged]) limiter.flush();
  }

  listenerThrew(thrown: unknown): void {
    this.#logError('listener', `A listener threw: ${reasonOf(thrown)}.`);
  }

  log(level: keyof Logger, message: string): void {
    try {
      this.#logger[level]?.(message);
    } catch {
      // If the logger throws, there is nowhere left to report that.
    }
  }

  #count({ dropped = 0, replayed = 0, altered = 0 }: ReportDetails): void {
    this.counts.dropped += dropped;
    this.counts.replayed += replayed;
    this.counts.altered += altered;
  }

  #emit(error: MessagingError): void {
    if (this.listeners.size > 0) this.listeners.emit(error);
    else this.#logError(error.code, `${error.code}: ${error.message}`);
  }

  #logError(key: string, text: string): void {
    this.#logged.add(key, (repeats) => this.log('error', withRepeats(text, repeats)));
  }
}
