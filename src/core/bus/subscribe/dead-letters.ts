import type { Connection, Packet } from '../../adapter/contract.js';
import { sleep } from '../../async/waiting.js';
import { DEAD_LETTER_GROUP, defaultDeadLetterChannel, hasWildcard } from '../../channels/names.js';
import { isEncodingHeader } from '../../codecs/content-encoding.js';
import { codeOf, hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { printable, quote, reasonOf } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { SubscribeOptions } from '../options.js';
import { contentOf, type PacketInput } from '../publish/packet.js';
import { describeFailure } from '../request/protocol.js';
import * as names from '../reserved-headers.js';
import type { DeliveryAttempt } from './in-flight-message.js';

/** How many dead-letter channels one message may pass through. */
const MAX_TRAIL = 4;
/** Without these, a dead letter could loop, or its body could not be read. */
const isNeeded = (header: string): boolean => header.toLowerCase() === names.TRAIL_HEADER || isEncodingHeader(header);
const HELD =
  'The message is held, and will be tried again. It keeps its place in "prefetch", and where acknowledgements go in ' +
  'order, as on Kafka, a restart repeats those behind it too. To get past it, let the broker take it, or subscribe with another "deadLetter" or with ' +
  '"deadLetter: false", which drops it';

/** Where one subscription's failed messages go. */
export class DeadLetters {
  readonly channel: string;
  readonly #context: BusContext;
  readonly #pattern: string;
  readonly #group: string | undefined;
  /** The bus declares the default channel. One that the user chose is theirs to declare. */
  readonly #isDefault: boolean;
  #declaredOn: Connection | undefined;

  /** Returns `undefined` if the subscription has no dead letters. */
  static of(context: BusContext, pattern: string, { deadLetter, group }: SubscribeOptions): DeadLetters | undefined {
    const { connection } = context;
    if (deadLetter) connection.require('headers', 'dead letters');
    const byDefault =
      group !== undefined && connection.capabilities.headers ? defaultDeadLetterChannel(group) : undefined;
    const channel = deadLetter ?? byDefault;
    return channel ? new DeadLetters(context, pattern, group, channel, channel === byDefault) : undefined;
  }

  private constructor(context: BusContext, pattern: string, group: string | undefined, to: string, isDefault: boolean) {
    this.channel = context.channels.channel(to);
    this.#context = context;
    this.#pattern = pattern;
    this.#group = group;
    this.#isDefault = isDefault;
  }

  /**
   * False if dead-lettering this message could start a loop. A dead letter is dead-lettered again only by a
   * subscription without wildcards, which may hold its last copy, and never to a channel where it has been.
   */
  accepts(packet: Packet): boolean {
    const trail = names.trailOf(packet);
    if (packet.channel === this.channel || trail.includes(this.channel)) return false;
    return trail.length === 0 || (trail.length < MAX_TRAIL && !hasWildcard(this.#pattern));
  }

  /**
   * Acknowledges the message once the broker has its dead letter. It resolves after the first try and never rejects.
   * Further tries run in the background, so that a dead letter that cannot be sent does not stop the subscription.
   */
  async send(failed: DeliveryAttempt, failure: unknown): Promise<void> {
    const packet = this.#packetFor(failed, failure);
    if (!(await this.#trySend(failed, packet))) void this.#retry(failed, packet);
  }

  async #retry(failed: DeliveryAttempt, packet: PacketInput): Promise<void> {
    for (let failures = 1; !failed.consumerSignal.aborted; failures++) {
      await sleep(this.#context.connection.backoff.jittered(failures), failed.consumerSignal);
      if (await this.#trySend(failed, packet)) return;
    }
    if (this.#group !== undefined) return;
    const text = `A subscription without a group closed before ${quote(this.channel)} took its dead letter, which is dropped.`;
    const error = new MessagingError('CLOSED', `${text} Use a group, so that the broker keeps the message.`);
    this.#context.reporter.report(error, { key: `dead letter dropped ${this.channel}`, dropped: 1 });
  }

  async #trySend({ delivery, consumerSignal: signal }: DeliveryAttempt, packet: PacketInput): Promise<boolean> {
    const context = this.#context;
    try {
      await this.#declare(signal);
      await context.sendPacket(packet, { signal, unbounded: true }).catch((error) => {
        if (!hasCode(error, 'TOO_LARGE', 'UNSUPPORTED')) throw error;
        return this.#sendWithoutHeaders(packet, error, signal);
      });
      context.counters.deadLettered++;
      delivery.ack();
      return true;
    } catch (cause) {
      if (signal.aborted) return false;
      const what = `Cannot send a dead letter to ${quote(this.channel)}`;
      context.reporter.report(wrapError(what, cause, codeOf(cause), HELD), { key: `dead letter ${this.channel}` });
      return false;
    }
  }

  /** The broker may be refusing only the headers, and the body matters more. */
  async #sendWithoutHeaders(packet: PacketInput, refusal: MessagingError, signal: AbortSignal): Promise<void> {
    const needed = Object.entries(packet.headers).filter(([name]) => isNeeded(name));
    const bare = { ...packet, headers: Object.fromEntries(needed), original: undefined };
    await this.#context.sendPacket(bare, { signal, unbounded: true });
    const text = `A dead letter went to ${quote(this.channel)} without its headers: ${reasonOf(refusal)}.`;
    const details = { key: `dead letter headers ${this.channel}`, altered: 1 };
    this.#context.reporter.warn(`${text} Raise the broker's limit to keep them.`, details);
  }

  /** Declared on first use, so that a group that never fails leaves no empty queue or topic behind. */
  async #declare(signal: AbortSignal): Promise<void> {
    const { connection } = this.#context;
    if (!this.#isDefault || !connection.capabilities.durableGroups) return;
    await connection.retryOnReconnect(async (current) => {
      if (current === this.#declaredOn) return;
      await current.declare(this.channel, DEAD_LETTER_GROUP).catch((error) => {
        if (!hasCode(error, 'UNSUPPORTED')) throw error;
      });
      this.#declaredOn = current;
    }, signal);
  }

  #packetFor({ delivery: { packet, deadLetterHeaders }, attempt }: DeliveryAttempt, failure: unknown): PacketInput {
    const { name, message, code } = describeFailure(failure);
    const trail = names.trailOf(packet);
    const headers: Record<string, string> = {
      ...names.withoutProtocolHeaders(packet.headers),
      [names.CHANNEL_HEADER]: (trail.length > 0 && packet.headers[names.CHANNEL_HEADER]) || packet.channel,
      'dead-letter-code': printable(String(code ?? name)),
      'dead-letter-reason': printable(message),
      'dead-letter-attempts': String(attempt),
      [names.TRAIL_HEADER]: [...trail, this.channel].join('+'),
    };
    delete headers[names.QUEUE_HEADER];
    if (this.#group !== undefined) {
      headers['dead-letter-group'] = (trail.length > 0 && headers['dead-letter-group']) || this.#group;
      headers[names.QUEUE_HEADER] = `${this.#group} ${this.#pattern}`;
      headers[names.TIME_HEADER] = new Date().toISOString();
    }
    return {
      ...contentOf(packet),
      kind: 'event',
      channel: this.channel,
      headers: { ...headers, ...deadLetterHeaders },
    };
  }
}
