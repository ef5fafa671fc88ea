import type { Packet } from '../../core/adapter/contract.js';
import { sleep } from '../../core/async/waiting.js';
import type { Bus } from '../../core/bus/bus.js';
import { defaultConsumerSpec } from '../../core/bus/connection/reconnecting-consumer.js';
import type { BusContext } from '../../core/bus/context.js';
import { MessageBus } from '../../core/bus/message-bus.js';
import { ConsumerRunner } from '../../core/bus/subscribe/consumer-runner.js';
import { REDRIVE_HEADER, TIME_HEADER } from '../../core/bus/subscribe/dead-letters.js';
import type { InFlightMessage } from '../../core/bus/subscribe/in-flight-message.js';
import { DEAD_LETTER_GROUP } from '../../core/channels/names.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { randomId } from '../../core/ids/random-id.js';
import { checkOptions, type Rules, rule } from '../../core/options/check-options.js';
import { openLanes } from './redrive-consumer.js';
import { coreFor, toReturn } from './redrive-format.js';

/** The options of {@link redrive}. */
export interface RedriveOptions {
  /** The workers' `deadLetter`, if they set one. It must be declared for the group `dead-letter`. */
  deadLetter?: string;
  /** It ends when no letter has come for this long. Default: 2 s. */
  idle?: number;
  /** Stops it. What has not been handed back stays a dead letter. */
  signal?: AbortSignal;
}

const RULES: Rules<RedriveOptions> = { deadLetter: rule.text, idle: rule.duration, signal: rule.signal };
const IN_FLIGHT = 100;
/** The quiet time is counted in slices, so that a stalled event loop does not pass for an empty queue. */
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
  const core = await coreFor('redrive()', bus, group, signal);
  const channel = core.channels.channel(deadLetter ?? `dead-letter/${group}`);
  await openLanes(core, group);
  const run = new Run(core, group, channel, startedAt);
  await MessageBus.adopt(bus, run.runner).open(signal);
  const count = await run.finish(idle);
  signal?.throwIfAborted();
  if (count !== undefined) return count;
  const text = `The bus closed during the redrive of ${quote(group)}. Nothing is lost: call redrive() again.`;
  throw new MessagingError('CLOSED', text);
}

/** One pass over a group's dead letters. */
class Run {
  readonly runner: ConsumerRunner;
  readonly #id = randomId();
  readonly #core: BusContext;
  readonly #group: string;
  readonly #startedAt: number;
  readonly #declared = new Set<string>();
  /** Letters leave one after another, so that none overtakes one that waits for its queue to be declared. */
  #turn: Promise<unknown> = Promise.resolve();
  #moved = 0;
  #passed = 0;
  #failure: { reason: unknown } | undefined;

  constructor(core: BusContext, group: string, channel: string, startedAt: number) {
    this.#core = core;
    this.#group = group;
    this.#startedAt = startedAt;
    const spec = { ...defaultConsumerSpec('subscriber', channel), group: DEAD_LETTER_GROUP };
    this.runner = new ConsumerRunner(core, spec, { concurrency: IN_FLIGHT, pipelined: true }, (job) => this.#take(job));
  }

  /** Resolves to the count, or to nothing if it was closed before the letters ran out. */
  async finish(idle: number): Promise<number | undefined> {
    const { runner } = this;
    runner.start();
    for (let quiet = 0; quiet < SLICES && !runner.leaving.aborted; ) {
      const before = this.#moved + this.#passed;
      await sleep(idle / SLICES, runner.leaving);
      const still = before === this.#moved + this.#passed && !runner.busy && runner.status().state === 'active';
      quiet = still ? quiet + 1 : 0;
    }
    const cutShort = runner.leaving.aborted;
    await runner.close(false);
    if (this.#passed > 0) {
      const text = `${this.#passed} message(s) on ${quote(runner.spec.pattern)} do not name the group ${quote(this.#group)}`;
      this.#core.reporter.log('warn', `${text} in their headers, and stay there.`);
    }
    if (this.#failure) throw this.#failure.reason;
    return cutShort ? undefined : this.#moved;
  }

  #take(job: InFlightMessage): Promise<void> | undefined {
    const { headers } = job.delivery.packet;
    // Left unacknowledged, so that the broker has it back at the end.
    if (headers[REDRIVE_HEADER] === this.#id || Date.parse(headers[TIME_HEADER] ?? '') > this.#startedAt) return;
    return this.#move(job).catch((reason) => {
      if (job.consumerSignal.aborted) return;
      this.#failure ??= { reason };
      this.runner.leave();
    });
  }

  async #move({ delivery, consumerSignal }: InFlightMessage): Promise<void> {
    const letter = delivery.packet;
    const returned = toReturn(this.#core, this.#group, letter, this.#id);
    // A stranger goes to the back: held here, it would keep Kafka and MQTT from acknowledging those behind it.
    const packet = returned ?? { ...letter, headers: { ...letter.headers, [REDRIVE_HEADER]: this.#id } };
    const ready = this.#turn.then(() => returned && this.#declare(returned.channel, consumerSignal));
    this.#turn = ready.catch(() => {});
    await ready;
    await this.#send(packet, consumerSignal);
    if (returned) this.#moved++;
    else this.#passed++;
    delivery.ack();
  }

  async #declare(channel: string, signal: AbortSignal): Promise<void> {
    if (this.#declared.has(channel)) return;
    await this.#core.withConnection((connection) => connection.declare(channel, this.#group), signal);
    this.#declared.add(channel);
  }

  #send(
    { channel, body, contentType, headers, key, keyBytes, id, tombstone }: Packet,
    signal: AbortSignal,
  ): Promise<void> {
    const packet = {
      kind: 'event',
      channel,
      body,
      contentType,
      headers,
      key,
      keyBytes,
      id,
      tombstone,
      confirm: true,
    } as const;
    return this.#core.sendQueue.sendUnbounded(packet, signal);
  }
}
