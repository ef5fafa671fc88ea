import type { Connection, OutgoingPacket, Packet } from '../adapter/contract.js';
import { sleep } from '../async/waiting.js';
import { hasWildcard } from '../channels/names.js';
import { hasCode, MessagingError } from '../errors/messaging-error.js';
import { printable, quote, reasonOf } from '../errors/text.js';
import type { Core } from './core.js';
import type { Job } from './job.js';
import type { SubscribeOptions } from './options.js';
import { describeFailure, withoutProtocolHeaders } from './request-protocol.js';

/** The group under which the broker keeps each `dead-letter/<group>`. */
export const DEAD_LETTER_GROUP = 'dead-letter';
/** The dead-letter channels that a message has been sent to, split by `+`, which no channel holds. */
const TRAIL_HEADER = 'dead-letter-trail';
const MAX_TRAIL = 4;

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

  /** Tries until the broker has the dead letter or the job's lease ends, and says which. It never rejects. */
  async send(job: Job, failure: unknown): Promise<boolean> {
    const { link, sender, reporter, counters } = this.#core;
    const packet = this.#letter(job, failure);
    for (let failures = 1; !job.lease.aborted; failures++) {
      try {
        await this.#keep(job.lease);
        await sender.send(packet, undefined, job.lease);
        counters.deadLettered++;
        return true;
      } catch (cause) {
        if (job.lease.aborted) break;
        const text = `Cannot send a dead letter to ${quote(this.channel)}: ${reasonOf(cause)}.`;
        const code = cause instanceof MessagingError ? cause.code : 'REJECTED';
        reporter.report(new MessagingError(code, `${text} The message is held, and will be tried again.`, { cause }));
        await sleep(link.backoff.jittered(failures), job.lease);
      }
    }
    return false;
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
    if (this.#group !== undefined) headers['dead-letter-group'] ??= this.#group;
    const { body, contentType, key, id, tombstone } = packet;
    const confirm = this.#core.link.capabilities.confirms;
    return { kind: 'event', channel: this.channel, body, contentType, headers, key, id, tombstone, confirm };
  }
}

function trailOf(packet: Packet): string[] {
  return packet.headers[TRAIL_HEADER]?.split('+') ?? [];
}
