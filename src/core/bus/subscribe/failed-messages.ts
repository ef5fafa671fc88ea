import { hasCode, MessagingError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { SubscribeOptions } from '../options.js';
import { DeadLetters } from './dead-letters.js';
import type { DeliveryAttempt } from './in-flight-message.js';

/** Failures that lie in the message itself, so that no retry could succeed. Their text names its channel. */
export const isBadMessage = (failure: unknown): failure is MessagingError =>
  hasCode(failure, 'DECODE', 'VALIDATION', 'TOO_LARGE');

/** Reports one subscription's failed messages, and passes them to its dead letters or back to the broker. */
export class FailedMessages {
  readonly #context: BusContext;
  readonly #deadLetters: DeadLetters | undefined;

  constructor(context: BusContext, pattern: string, options: SubscribeOptions) {
    this.#context = context;
    this.#deadLetters = DeadLetters.of(context, pattern, options);
  }

  /**
   * Settles the delivery, once the broker has its dead letter if it gets one. Resolves after the first try to send that,
   * and never rejects.
   *
   * @param what Starts the report. Default: that the handler failed.
   */
  async giveUp(failed: DeliveryAttempt, failure: unknown, what?: string): Promise<void> {
    const { delivery } = failed;
    const { counters, reporter } = this.#context;
    counters.failed++;
    if (this.#deadLetters?.accepts(delivery.packet)) {
      reporter.report(errorOf(failed, failure, `It goes to ${quote(this.#deadLetters.channel)}`, what));
      return this.#deadLetters.send(failed, failure);
    }
    const dropped = delivery.reject ? 'dropped, unless the broker itself dead-letters it' : 'dropped';
    const outcome = this.#deadLetters
      ? `It is a dead letter already, and is ${dropped}`
      : `It is ${dropped}; "deadLetter" would keep it`;
    reporter.report(errorOf(failed, failure, outcome, what), { dropped: 1 });
    if (delivery.reject) delivery.reject();
    else delivery.ack();
  }

  /** For a handler that throws after its own `ack` or `nack`. */
  reportLate(failed: DeliveryAttempt, failure: unknown): void {
    this.#context.reporter.report(errorOf(failed, failure, 'It was settled already'));
  }
}

function errorOf(
  { delivery, attempt }: DeliveryAttempt,
  cause: unknown,
  outcome: string,
  what?: string,
): MessagingError {
  const text = `${reasonOf(cause)}. ${outcome}.`;
  if (isBadMessage(cause)) return new MessagingError(cause.code, text, { cause });
  const start = what ?? `The handler for ${quote(delivery.packet.channel)} failed on attempt ${attempt}`;
  return new MessagingError('REJECTED', `${start}: ${text}`, { cause });
}
