import { type Deferred, deferred, sleep } from '../../async/waiting.js';
import { MessagingError } from '../../errors/messaging-error.js';
import type { InFlightMessage } from './in-flight-message.js';

/** Time for the other redeliveries to arrive, and for the last acknowledgement to leave the process. */
const GAP = 50;

interface Waiting {
  readonly inFlight: InFlightMessage;
  readonly run: () => Promise<void> | undefined;
  readonly stopping: AbortSignal;
  readonly done: Deferred<void>;
}

const isCancelled = ({ inFlight, stopping }: Waiting): boolean => stopping.aborted || inFlight.consumerSignal.aborted;

/**
 * The option `maxDeliveries`. A message that kills its worker adds to the count of every message in flight beside it.
 * So on their last two deliveries messages run one at a time: last to first, and then first to last. Each of the others
 * runs ahead of the harmful one in one of the two.
 */
export class DeliveryLimit {
  readonly #max: number;
  readonly #concurrent: boolean;
  readonly #waiting: Waiting[] = [];
  #running = false;

  constructor(max: number, concurrency: number) {
    this.#max = max;
    this.#concurrent = concurrency > 1;
  }

  /** The failure to give a message up with, if it has had all its deliveries. */
  failureOf({ redeliveries }: InFlightMessage): MessagingError | undefined {
    if (redeliveries < this.#max) return undefined;
    const text = `It was delivered ${redeliveries} time(s) without an outcome, and "maxDeliveries" is ${this.#max}.`;
    return new MessagingError('REJECTED', `${text} Check whether it crashes or blocks its worker.`);
  }

  /** Calls `run`, which neither throws nor rejects, at once or in the message's turn, if it can still be handled then. */
  schedule(inFlight: InFlightMessage, stopping: AbortSignal, run: Waiting['run']): Promise<void> | undefined {
    if (!this.#concurrent || inFlight.redeliveries < Math.max(1, this.#max - 2)) return run();
    const done = deferred();
    this.#waiting.push({ inFlight, run, stopping, done });
    if (!this.#running) void this.#runInTurn();
    return done.promise;
  }

  async #runInTurn(): Promise<void> {
    this.#running = true;
    while (this.#waiting.length > 0) {
      if (!this.#waiting.some(isCancelled)) await sleep(GAP);
      this.#waiting.sort((a, b) => this.#compare(a.inFlight, b.inFlight));
      const [next] = this.#waiting.splice(Math.max(0, this.#waiting.findIndex(isCancelled)), 1) as [Waiting];
      if (!isCancelled(next)) await next.run();
      next.done.resolve();
    }
    this.#running = false;
  }

  /** The harmful message has been in every crash, so none has a higher count. */
  #compare(a: InFlightMessage, b: InFlightMessage): number {
    const direction = a.redeliveries === this.#max - 1 ? 1 : -1;
    return a.redeliveries - b.redeliveries || direction * (a.sequence - b.sequence);
  }
}
