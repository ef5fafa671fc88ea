import type { Connection, OutgoingPacket, Packet } from '../../adapter/contract.js';
import { sleep } from '../../async/waiting.js';
import { DEAD_LETTER_GROUP, hasWildcard } from '../../channels/names.js';
import { codeOf, hasCode, MessagingError } from '../../errors/messaging-error.js';
import { printable, quote, reasonOf } from '../../errors/text.js';
import type { Core } from '../context.js';
import type { SubscribeOptions } from '../options.js';
import { describeFailure, withoutProtocolHeaders } from '../request/protocol.js';
import type { Job } from './in-flight-message.js';

/** The dead-letter channels that a message has been sent to, split by `+`, which no channel holds. */
export const TRAIL_HEADER = 'dead-letter-trail';
/** The group and the pattern, split by a space, of the subscription where a letter failed last. */
export const QUEUE_HEADER = 'dead-letter-queue';
export const TIME_HEADER = 'dead-letter-time';
/** Names the call of `redrive` that a letter has been through, which must not take it again. */
export const REDRIVE_HEADER = 'dead-letter-redrive';
const MAX_TRAIL = 4;

/** The call of `redrive` that brought each packet back. It is no header, since the handler must see the original ones. */
export const redriveOf = new WeakMap<Packet, string>();

/** Where one subscription's failed messages go. */
export class DeadLetters {
  readonly channel: string;
  readonly #core: Core;
  readonly #pattern: string;
  readonly #group: string | undefined;
  readonly #kept: boolean;
  #declaredOn: Connection | undefined;

  /** Nothing, if the subscription has no dead letters. */
  static of(core: Core, pattern: string, { deadLetter, group }: SubscribeOptions): DeadLetters | undefined {
    if (deadLetter) core.link.require('headers', 'dead letters');
    const byDefault = group !== undefined && core.link.capabilities.headers ? `dead-letter/${group}` : undefined;
    const channel = deadLetter ?? byDefault;
    return channel ? new DeadLetters(core, pattern, group, channel, channel === byDefault) : undefined;
  }

  private constructor(core: Core, pattern: string, group: string | undefined, channel: string, kept: boolean) {
    this.channel = core.addresses.channel(channel);
    this.#core = core;
    this.#pattern = pattern;
    this.#group = group;
    this.#kept = kept;
  }

  /**
   * Whether sending this message on could not start a loop. A dead letter goes further only from a subscription to
   * its very channel, whose copy may be the last, and never to where it has been.
   */
  accepts(packet: Packet): boolean {
    const trail = trailOf(packet);
    if (packet.channel === this.channel || trail.includes(this.channel)) return false;
    return trail.length === 0 || (trail.length < MAX_TRAIL && !hasWildcard(this.#pattern));
  }

  /**
   * Acknowledges the message once the broker has its dead letter. It resolves after the first attempt and never
   * rejects; further attempts go on behind the subscription's back, so that one bad letter cannot stop it.
   */
  async send(job: Job, failure: unknown): Promise<void> {
    const letter = this.#letter(job, failure);
    if (!(await this.#attempt(job, letter))) void this.#persist(job, letter);
  }

  async #persist(job: Job, letter: OutgoingPacket): Promise<void> {
    for (let failures = 1; !job.lease.aborted; failures++) {
      await sleep(this.#core.link.backoff.jittered(failures), job.lease);
      if (await this.#attempt(job, letter)) return;
    }
  }

  async #attempt(job: Job, letter: OutgoingPacket): Promise<boolean> {
    const { sender, reporter, counters } = this.#core;
    try {
      await this.#keep(job.lease);
      await sender.carry(letter, job.lease).catch((error) => {
        if (!hasCode(error, 'TOO_LARGE', 'UNSUPPORTED')) throw error;
        // The headers may be all that the broker minds, and the body matters more.
        return sender.carry(
          { ...letter, headers: { [TRAIL_HEADER]: letter.headers[TRAIL_HEADER] as string } },
          job.lease,
        );
      });
      counters.deadLettered++;
      job.delivery.ack();
      return true;
    } catch (cause) {
      if (job.lease.aborted) return false;
      const text = `Cannot send a dead letter to ${quote(this.channel)}: ${reasonOf(cause)}.`;
      const code = codeOf(cause);
      reporter.report(new MessagingError(code, `${text} The message is held, and will be tried again.`, { cause }));
      return false;
    }
  }

  /** Declared on first use, so that a group that never fails leaves no empty queue or topic behind. */
  async #keep(signal: AbortSignal): Promise<void> {
    const { link } = this.#core;
    if (!this.#kept || !link.capabilities.durableGroups) return;
    await link.persist(async (connection) => {
      if (connection === this.#declaredOn) return;
      await connection.declare(this.channel, DEAD_LETTER_GROUP).catch((error) => {
        if (!hasCode(error, 'UNSUPPORTED')) throw error;
      });
      this.#declaredOn = connection;
    }, signal);
  }

  #letter({ delivery: { packet }, attempt }: Job, failure: unknown): OutgoingPacket {
    const { name, message, code } = describeFailure(failure);
    const trail = trailOf(packet);
    const headers: Record<string, string> = {
      ...withoutProtocolHeaders(packet.headers),
      'dead-letter-channel': (trail.length > 0 && packet.headers['dead-letter-channel']) || packet.channel,
      'dead-letter-code': printable(String(code ?? name)),
      'dead-letter-reason': printable(message),
      'dead-letter-attempts': String(attempt),
      [TRAIL_HEADER]: [...trail, this.channel].join('+'),
    };
    delete headers[QUEUE_HEADER];
    if (this.#group !== undefined) {
      headers['dead-letter-group'] = (trail.length > 0 && headers['dead-letter-group']) || this.#group;
      headers[QUEUE_HEADER] = `${this.#group} ${this.#pattern}`;
      headers[TIME_HEADER] = new Date().toISOString();
    }
    const redrive = redriveOf.get(packet);
    if (redrive !== undefined) headers[REDRIVE_HEADER] = redrive;
    const { body, contentType, key, keyBytes, id, tombstone } = packet;
    const confirm = this.#core.link.capabilities.confirms;
    return { kind: 'event', channel: this.channel, body, contentType, headers, key, keyBytes, id, tombstone, confirm };
  }
}

/** Empty for a dead letter that somebody has published elsewhere, headers and all: that is a fresh start. */
export function trailOf({ channel, headers }: Packet): string[] {
  const trail = headers[TRAIL_HEADER]?.split('+') ?? [];
  return trail.at(-1) === channel ? trail : [];
}
