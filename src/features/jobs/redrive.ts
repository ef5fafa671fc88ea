import { Mutex } from '../../core/async/mutex.js';
import { sleep } from '../../core/async/waiting.js';
import { DEAD_LETTER_GROUP, defaultDeadLetterChannel } from '../../core/channels/names.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { type Bus, type BusExtension, contentOf, type DeliveryAttempt, TIME_HEADER } from '../../core/extension.js';
import { randomId } from '../../core/ids/random-id.js';
import { checkOptions, type Rules, rule } from '../../core/options/check-options.js';
import { checkedExtension, openRedriveConsumers } from './redrive-consumer.js';
import { REDRIVE_HEADER, toRedriven } from './redrive-format.js';

/** The options of {@link redrive}. */
export interface RedriveOptions {
  /** The workers' `deadLetter`, if they set one. It must be declared for the group `dead-letter`. */
  deadLetter?: string;
  /** It ends when no dead letter has come for this long. Default: 2 s. */
  idle?: number;
  /** Stops it. What has not been handed back stays a dead letter. */
  signal?: AbortSignal;
}

const RULES: Rules<RedriveOptions> = { deadLetter: rule.text, idle: rule.duration, signal: rule.signal };
const IN_FLIGHT = 100;
/** The idle time is counted in slices, so that a stalled event loop is not mistaken for an empty queue. */
const SLICES = 20;

/**
 * Hands the dead letters that `group` has now back to that group alone, and resolves to their number. Its
 * subscriptions on this bus take them at once, and those elsewhere once they have called `acceptRedrives`.
 *
 * @example
 * const count = await redrive(bus, 'mailers');
 */
export async function redrive(bus: Bus, group: string, options: RedriveOptions = {}): Promise<number> {
  const startedAt = Date.now();
  checkOptions('redrive()', options, RULES);
  const { deadLetter, idle = 2000, signal } = options;
  signal?.throwIfAborted();
  const extension = await checkedExtension('redrive()', bus, group, signal);
  const channel = extension.channels.channel(deadLetter ?? defaultDeadLetterChannel(group));
  await openRedriveConsumers(extension, group);
  const count = await new RedrivePass(extension, group, startedAt).run(channel, idle, signal);
  signal?.throwIfAborted();
  if (count !== undefined) return count;
  const text = `The bus closed during the redrive of ${quote(group)}. Nothing is lost: call redrive() again.`;
  throw new MessagingError('CLOSED', text);
}

/** One pass over a group's dead letters. */
class RedrivePass {
  readonly #id = randomId();
  readonly #extension: BusExtension;
  readonly #group: string;
  readonly #startedAt: number;
  readonly #declared = new Set<string>();
  /** Keeps a message from overtaking one that waits for its queue to be declared. */
  readonly #order = new Mutex();
  #redriven = 0;
  #skipped = 0;
  #failure: { reason: unknown } | undefined;

  constructor(extension: BusExtension, group: string, startedAt: number) {
    this.#extension = extension;
    this.#group = group;
    this.#startedAt = startedAt;
  }

  /** Resolves to the count, or to `undefined` if it was stopped before the dead letters ran out. */
  async run(channel: string, idle: number, signal: AbortSignal | undefined): Promise<number | undefined> {
    const spec = { role: 'subscriber', pattern: channel, group: DEAD_LETTER_GROUP } as const;
    const handle = (attempt: DeliveryAttempt): Promise<void> =>
      this.#move(attempt).catch((reason) => {
        if (attempt.consumerSignal.aborted) return;
        this.#failure ??= { reason };
        void opened.then((subscription) => subscription.close());
      });
    const opened = this.#extension.subscribePackets(spec, handle, { concurrency: IN_FLIGHT, signal });
    const subscription = await opened;
    const { stopping } = subscription;
    for (let idleSlices = 0; idleSlices < SLICES && !stopping.aborted; ) {
      const before = this.#redriven + this.#skipped;
      await sleep(idle / SLICES, stopping);
      const { state, running } = subscription.status();
      const isIdle = before === this.#redriven + this.#skipped && running === 0 && state === 'active';
      idleSlices = isIdle ? idleSlices + 1 : 0;
    }
    const stopped = stopping.aborted;
    await subscription.close();
    if (this.#skipped > 0) {
      const text = `${this.#skipped} message(s) on ${quote(channel)} do not name the group ${quote(this.#group)}`;
      this.#extension.reporter.log('warn', `${text} in their headers, and stay there.`);
    }
    if (this.#failure) throw this.#failure.reason;
    return stopped ? undefined : this.#redriven;
  }

  async #move({ delivery, consumerSignal: signal }: DeliveryAttempt): Promise<void> {
    const dead = delivery.packet;
    const { headers } = dead;
    // One that this pass has seen, or that is newer than the pass, stays unacknowledged and so returns to the broker.
    if (headers[REDRIVE_HEADER] === this.#id || Date.parse(headers[TIME_HEADER] ?? '') > this.#startedAt) return;
    const redriven = toRedriven(this.#extension, this.#group, dead, this.#id);
    // Another group's dead letter is published again at the end of the channel. Left unacknowledged, it would keep
    // Kafka and MQTT from acknowledging those behind it.
    const packet = redriven ?? { ...dead, headers: { ...headers, [REDRIVE_HEADER]: this.#id } };
    const { channel } = packet;
    await this.#order.run(async () => {
      if (!redriven || this.#declared.has(channel)) return;
      await this.#extension.declare(channel, this.#group, signal);
      this.#declared.add(channel);
    });
    await this.#extension.sendPacket({ ...contentOf(packet), kind: 'event', channel }, { signal, unbounded: true });
    if (redriven) this.#redriven++;
    else this.#skipped++;
    delivery.ack();
  }
}
