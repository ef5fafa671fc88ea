import type { ConsumerSpec, Delivery } from '../../core/adapter/contract.js';
import { Backoff } from '../../core/async/backoff.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { BusExtension, FailedMessages } from '../../core/extension.js';

const MAX_DELAY = 1000;
const BACKOFF = new Backoff({ delay: 20, maxDelay: MAX_DELAY });

/** Requeues or dead-letters the messages of a group that one member cannot be given, so that they are not lost. */
export class UndeliverableMessages {
  readonly #extension: BusExtension;
  readonly #spec: ConsumerSpec;
  readonly #closing = new AbortController();
  readonly #failed: FailedMessages;
  #waiting: (() => void)[] = [];
  #timer: NodeJS.Timeout | undefined;
  #rounds = 0;
  #lastRoundAt = 0;
  #warned = false;

  constructor(extension: BusExtension, spec: ConsumerSpec) {
    this.#extension = extension;
    this.#spec = spec;
    this.#failed = extension.failedMessages(spec.pattern, spec.group);
  }

  /** If no other member takes them they are redelivered at once, so each round of requeues waits longer. */
  requeueLater(requeue: () => void): void {
    this.#waiting.push(requeue);
    if (!this.#timer) {
      if (performance.now() - this.#lastRoundAt > MAX_DELAY) this.#rounds = 0;
      this.#timer = setTimeout(() => this.#requeueAll(), BACKOFF.after(++this.#rounds));
    }
  }

  /** Acknowledges the message once the broker has its dead letter. Resolves after the first attempt. */
  deadLetter(delivery: Delivery, reason: string): Promise<void> {
    const failed = { delivery, consumerSignal: this.#closing.signal, attempt: (delivery.redeliveries ?? 0) + 1 };
    const what = `A message on ${quote(delivery.packet.channel)} failed at a client of the gateway`;
    return this.#failed.giveUp(failed, new MessagingError('REJECTED', reason), what);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#closing.abort();
  }

  #requeueAll(): void {
    const waiting = this.#waiting;
    this.#waiting = [];
    this.#timer = undefined;
    this.#lastRoundAt = performance.now();
    const { pattern, group, prefetch } = this.#spec;
    if (!this.#warned && waiting.length >= prefetch && BACKOFF.after(this.#rounds) === MAX_DELAY) {
      this.#warned = true;
      const text = `A client in the group "${group}" on ${quote(pattern)} is held up by messages it may not receive.`;
      this.#extension.reporter.report(new MessagingError('AUTH', `${text} They wait for a member that may.`));
    }
    for (const requeue of waiting) requeue();
  }
}
