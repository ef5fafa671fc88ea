import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import { PRIVATE_HEADER } from '../reserved-headers.js';
import type { InFlightMessage } from './in-flight-message.js';

/** Acknowledges and counts the messages of one subscription or responder that nobody wants handled. */
export class SkippedMessages {
  readonly #context: BusContext;
  readonly #pattern: string;
  #warnedOfPrivate = false;

  constructor(context: BusContext, pattern: string) {
    this.#context = context;
    this.#pattern = pattern;
  }

  skip(inFlight: InFlightMessage): undefined {
    if (!inFlight.settle()) return;
    this.#context.counters.skipped++;
    inFlight.delivery.ack();
  }

  /** Skips a message that is marked as the library's own, and returns whether it was. */
  skipIfPrivate(inFlight: InFlightMessage): boolean {
    const { channel, headers } = inFlight.delivery.packet;
    if (headers[PRIVATE_HEADER] === undefined) return false;
    if (!this.#warnedOfPrivate) {
      const text = `${quote(this.#pattern)} skips messages with the header "${PRIVATE_HEADER}", as on ${quote(channel)}.`;
      this.#context.reporter.warn(`${text} It marks the library's own; any other sender should leave it out.`);
    }
    this.#warnedOfPrivate = true;
    this.skip(inFlight);
    return true;
  }
}
