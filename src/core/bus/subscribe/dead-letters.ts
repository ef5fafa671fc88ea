import type { Connection, OutgoingPacket, Packet } from '../../adapter/contract.js';
import { sleep } from '../../async/waiting.js';
import { DEAD_LETTER_GROUP, hasWildcard } from '../../channels/names.js';
import { codeOf, hasCode, MessagingError } from '../../errors/messaging-error.js';
import { printable, quote, reasonOf } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { SubscribeOptions } from '../options.js';
import { describeFailure, withoutProtocolHeaders } from '../request/protocol.js';
import type { InFlightMessage } from './in-flight-message.js';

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
  readonly #context: BusContext;
  readonly #pattern: string;
  readonly #group: string | undefined;
  readonly #kept: boolean;
  #declaredOn: Connection | undefined;

  /** Nothing, if the subscription has no dead letters. */
  static of(context: BusContext, pattern: string, { deadLetter, group }: SubscribeOptions): DeadLetters | undefined {
    if (deadLetter) context.connection.require('headers', 'dead letters');
    const byDefault =
      group !== undefined && context.connection.capabilities.headers ? `dead-letter/${group}` : undefined;
    const channel = deadLetter ?? byDefault;
    return channel ? new DeadLetters(context, pattern, group, channel, channel === byDefault) : undefined;
  }

  private constructor(context: BusContext, pattern: string, group: string | undefined, channel: string, kept: boolean) {
    this.channel = context.channels.channel(channel);
    this.#context = context;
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
  async send(inFlight: InFlightMessage, failure: unknown): Promise<void> {
    const letter = this.#letter(inFlight, failure);
    if (!(await this.#attempt(inFlight, letter))) void this.#persist(inFlight, letter);
  }

  async #persist(inFlight: InFlightMessage, letter: OutgoingPacket): Promise<void> {
    for (let failures = 1; !inFlight.consumerSignal.aborted; failures++) {
      await sleep(this.#context.connection.backoff.jittered(failures), inFlight.consumerSignal);
      if (await this.#attempt(inFlight, letter)) return;
    }
  }

  async #attempt(inFlight: InFlightMessage, letter: OutgoingPacket): Promise<boolean> {
    const { sendQueue, reporter, counters } = this.#context;
    try {
      await this.#keep(inFlight.consumerSignal);
      await sendQueue.sendUnbounded(letter, inFlight.consumerSignal).catch((error) => {
        if (!hasCode(error, 'TOO_LARGE', 'UNSUPPORTED')) throw error;
        // The headers may be all that the broker minds, and the body matters more.
        return sendQueue.sendUnbounded(
          { ...letter, headers: { [TRAIL_HEADER]: letter.headers[TRAIL_HEADER] as string } },
          inFlight.consumerSignal,
        );
      });
      counters.deadLettered++;
      inFlight.delivery.ack();
      return true;
    } catch (cause) {
      if (inFlight.consumerSignal.aborted) return false;
      const text = `Cannot send a dead letter to ${quote(this.channel)}: ${reasonOf(cause)}.`;
      const code = codeOf(cause);
      reporter.report(new MessagingError(code, `${text} The message is held, and will be tried again.`, { cause }));
      return false;
    }
  }

  /** Declared on first use, so that a group that never fails leaves no empty queue or topic behind. */
  async #keep(signal: AbortSignal): Promise<void> {
    const { connection } = this.#context;
    if (!this.#kept || !connection.capabilities.durableGroups) return;
    await connection.retryOnReconnect(async (connection) => {
      if (connection === this.#declaredOn) return;
      await connection.declare(this.channel, DEAD_LETTER_GROUP).catch((error) => {
        if (!hasCode(error, 'UNSUPPORTED')) throw error;
      });
      this.#declaredOn = connection;
    }, signal);
  }

  #letter({ delivery: { packet }, attempt }: InFlightMessage, failure: unknown): OutgoingPacket {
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
    const confirm = this.#context.connection.capabilities.confirms;
    return { kind: 'event', channel: this.channel, body, contentType, headers, key, keyBytes, id, tombstone, confirm };
  }
}

/** Empty for a dead letter that somebody has published elsewhere, headers and all: that is a fresh start. */
export function trailOf({ channel, headers }: Packet): string[] {
  const trail = headers[TRAIL_HEADER]?.split('+') ?? [];
  return trail.at(-1) === channel ? trail : [];
}
