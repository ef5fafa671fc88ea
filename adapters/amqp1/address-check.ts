import type { Receiver, Session } from 'rhea';
import type { ConnectContext } from '../../src/core/adapter/index.js';
import { BrokerError } from './errors.js';
import type { Destination } from './names.js';
import type { LinkSource } from './receiver-link.js';
import type { Socket } from './socket.js';
import { checkSource, TEMPORARY_QUEUE } from './sources.js';

/** Bounds the memory and the broker's work for a program that makes up a channel for each message. */
const MAX_CHANNELS = 10_000;
/** Artemis's refusal of a link that takes a queue for a topic, or a topic for a queue. */
const WRONG_KIND = /is not configured for (topic|queue) support/;

/** Resolves to the broker's refusal, if the address is of the other kind. It never rejects. */
export type Verdict = Promise<BrokerError | undefined>;

/**
 * Finds out, before the first publish on a channel, whether the broker agrees that it is a topic or a queue.
 *
 * Artemis confirms a message of the wrong kind, gives it to none of the address's consumers, and makes the address of
 * both kinds for good. It does refuse a receiving link of the wrong kind, and before it looks at anything else. So
 * such a link is asked for, and every other refusal is ignored.
 */
export class AddressCheck {
  readonly #socket: Socket;
  readonly #session: Session;
  readonly #context: ConnectContext;
  readonly #passed = new Set<string>();
  readonly #running = new Map<string, Verdict>();
  #enabled: boolean;
  /** The queue that `checkSource` needs. It is open while checks run, and a refusal is kept. */
  #temporaryQueue: Promise<Receiver | BrokerError> | undefined;
  #opened: Receiver | undefined;

  /** @param session The publisher's own, since the broker may limit a user's sessions. */
  constructor(socket: Socket, session: Session, context: ConnectContext) {
    this.#socket = socket;
    this.#session = session;
    this.#context = context;
    this.#enabled = socket.isArtemis;
  }

  /** Returns `undefined` if there is nothing to wait for. */
  check(channel: string, to: Destination): Verdict | undefined {
    if (this.#passed.has(channel)) return undefined;
    const running = this.#running.get(channel);
    if (running || !this.#enabled) return running;
    if (this.#passed.size >= MAX_CHANNELS) {
      this.#enabled = false;
      const what = `After ${MAX_CHANNELS} channels, a publish on a further one is not refused if it is a queue`;
      this.#context.warn?.(`${what}. Make sure that the option "queues" names every queue.`);
      return undefined;
    }
    const verdict = this.#ask(to).then((refusal) => {
      this.#running.delete(channel);
      if (!refusal) this.#passed.add(channel);
      if (this.#running.size === 0) this.#closeTemporaryQueue();
      return refusal;
    });
    this.#running.set(channel, verdict);
    return verdict;
  }

  /** For a channel whose message was refused: its address may not exist yet, and may be created as either kind. */
  forget(channel: string): void {
    this.#passed.delete(channel);
  }

  async #ask(to: Destination): Verdict {
    if (to.kind === 'topic') {
      this.#temporaryQueue ??= this.#attach(TEMPORARY_QUEUE);
      const queue = await this.#temporaryQueue;
      if (!(queue instanceof BrokerError)) this.#opened = queue;
    }
    const answer = await this.#attach(checkSource(this.#socket.rhea, to, this.#opened?.source.address));
    if (answer instanceof BrokerError) return WRONG_KIND.test(answer.message) ? answer : undefined;
    answer.close();
    return undefined;
  }

  #closeTemporaryQueue(): void {
    if (!this.#opened) return;
    this.#opened.close();
    this.#opened = undefined;
    this.#temporaryQueue = undefined;
  }

  /** If the connection ends first, it stays pending, and the publisher fails the messages that wait for it. */
  #attach({ name, source }: LinkSource): Promise<Receiver | BrokerError> {
    const link = this.#session.open_receiver({ name, source, credit_window: 0 } as never);
    return new Promise((resolve) => {
      // The broker refuses a link with an attach that has no source, followed by a detach that says why.
      link.on('receiver_open', () => link.source?.address && resolve(link));
      link.on('receiver_close', () => resolve(new BrokerError(link.error, 'the broker closed the link')));
    });
  }
}
