import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../codecs/content-type.js';
import { codeOf, hasCode, MessagingError, wrapError } from '../../errors/messaging-error.js';
import { quote, reasonOf } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import { completePacket } from '../publish/packet.js';
import { isRejectedByDisconnect, PendingSend, UNBOUNDED } from '../publish/send-queue.js';
import { type HeldChannels, isUnanswered } from './held-channels.js';
import type { SerialStore, StoredEntry } from './serial-store.js';
import type { OutboxMessage } from './store.js';

/** `'gone'` is expired or set aside. `'kept'` is still in the store, and its channel is held. */
export type Outcome = 'confirmed' | 'gone' | 'kept';

/** The form of the ids that a bus or a bridge makes up. Nobody misses those. */
const GENERATED_ID = /^[0-9a-f]{20}-\d+$/;
const DEFAULT_TYPES: readonly (string | undefined)[] = [undefined, JSON_TYPE, TEXT_TYPE, BYTES_TYPE];

/** One stored message on its way to the broker. */
interface Send {
  readonly entry: StoredEntry;
  readonly number: number;
  readonly resolve: (outcome: Outcome) => void;
  pending?: PendingSend;
  /** It was taken back because an earlier one on its channel failed. */
  withdrawn?: boolean;
}

/** Sends stored messages, and decides what becomes of each that fails. */
export class OutboxSender {
  inFlight = 0;
  inFlightBytes = 0;
  /** How many messages the broker has taken. */
  confirmed = 0;
  readonly #context: BusContext;
  readonly #store: SerialStore;
  readonly #held: HeldChannels;
  readonly #onSettled: () => void;
  readonly #byChannel = new Map<string, Set<Send>>();
  #nextNumber = 0;
  #closed = false;

  constructor(context: BusContext, store: SerialStore, held: HeldChannels, onSettled: () => void) {
    this.#context = context;
    this.#store = store;
    this.#held = held;
    this.#onSettled = onSettled;
  }

  isSending(channel: string): boolean {
    return this.#byChannel.has(channel);
  }

  /** It never rejects. */
  send(entry: StoredEntry): Promise<Outcome> {
    return new Promise((resolve) => {
      if (this.#closed) return resolve('kept');
      const { channel, body } = entry.message;
      const send: Send = { entry, number: this.#nextNumber++, resolve };
      this.#byChannel.set(channel, (this.#byChannel.get(channel) ?? new Set<Send>()).add(send));
      this.inFlight++;
      this.inFlightBytes += body.length;
      try {
        this.#submit(send);
      } catch (error) {
        this.#failed(send, error);
      }
    });
  }

  /** Resolves to whether the store did it. Either outcome is reported. */
  async setAside({ position, message: { channel } }: StoredEntry, cause: unknown): Promise<boolean> {
    const { reporter } = this.#context;
    try {
      await this.#store.setAside(position, `${codeOf(cause)}: ${reasonOf(cause)}`);
    } catch (failure) {
      const what = `Could not set aside a refused message for ${quote(channel)}`;
      const outcome = "Retrying. Its channel waits meanwhile, so check the outbox's storage";
      reporter.report(wrapError(what, failure, codeOf(failure), outcome), { key: 'outbox cannot set aside' });
      return false;
    }
    const what = `The message for ${quote(channel)} was refused, and is set aside in the outbox`;
    const error = wrapError(what, cause, codeOf(cause), 'Requeue it once that is put right, or discard it');
    reporter.report(error, { key: `outbox set aside ${error.code}` });
    return true;
  }

  /** Takes back everything that is not confirmed. It stays in the store. */
  close(reason: MessagingError): void {
    this.#closed = true;
    let replayed = 0;
    for (const { pending } of [...this.#byChannel.values()].flatMap((sends) => [...sends]).reverse()) {
      if (!pending || pending.settled) continue;
      if (pending.sent) replayed++;
      this.#context.sendQueue.cancel(pending, reason);
    }
    if (replayed === 0) return;
    const text = `The bus closed before the broker had confirmed ${replayed} message(s) from the outbox.`;
    const hint = 'Give close() a longer "timeout", or set "dedupe" on receivers.';
    this.#context.reporter.warn(`${text} The next bus on it will send them again. ${hint}`, { replayed });
  }

  #submit(send: Send): void {
    const { connection, channels, sendQueue } = this.#context;
    const { message } = send.entry;
    const ttl = message.expiresAt === undefined ? undefined : message.expiresAt - Date.now();
    if (ttl !== undefined && ttl < 1) {
      this.#expired(send);
      return;
    }
    // Checked again: it may have been stored before the first connection, or for another broker.
    connection.requireForPublish({ retain: message.retain, ttl });
    const { capabilities } = connection;
    const packet = { ...message, kind: 'event', channel: channels.channel(message.channel), ttl } as const;
    // Callbacks and not a promise, so that a failure stops the channel before the queue sends its next packet.
    send.pending = new PendingSend(
      completePacket(packet, capabilities),
      () => this.#confirmed(send, capabilities.headers),
      (error) => this.#failed(send, error),
    );
    sendQueue.submit(send.pending, UNBOUNDED);
  }

  #confirmed(send: Send, withMetadata: boolean): void {
    const { position, message } = send.entry;
    this.confirmed++;
    this.#store.finish(position);
    this.#held.confirmed(message.channel, send.number);
    if (!withMetadata && hasOwnMetadata(message)) {
      const { name, url } = this.#context.connection.adapter;
      const text = `A stored message for ${quote(message.channel)} was sent without its headers, key, id and content type`;
      const hint = 'Put them in the payload, or use a broker with headers.';
      const details = { key: 'outbox metadata', altered: 1 };
      this.#context.reporter.warn(`${text}: ${name} at ${url} cannot carry them. ${hint}`, details);
    }
    this.#settle(send, 'confirmed');
  }

  #failed(send: Send, thrown: unknown): void {
    const error = thrown instanceof MessagingError ? thrown : wrapError('The message was not sent', thrown);
    const { expiresAt } = send.entry.message;
    // The send queue times the ttl on a finer clock, which may be a millisecond ahead.
    const expired = error.code === 'TIMEOUT' && expiresAt !== undefined && expiresAt - Date.now() <= 1;
    if (this.#closed) this.#settle(send, 'kept');
    else if (expired) this.#expired(send);
    else if (send.withdrawn || !isFaultOfMessage(error)) this.#keep(send, error);
    else {
      void this.setAside(send.entry, error).then((done) =>
        done ? this.#settle(send, 'gone') : this.#keep(send, error),
      );
    }
  }

  #keep(send: Send, error: MessagingError): void {
    const { channel } = send.entry.message;
    this.#held.keep(send.entry, send.number, error);
    // One that ends the connection is taken to have been refused; those behind it may have arrived.
    if (send.pending?.sent && isUnanswered(error) && (send.withdrawn || !isRejectedByDisconnect(error))) {
      const text = `The outbox will send a message for ${quote(channel)} again, although the broker may have it`;
      const details = { key: 'outbox replayed', replayed: 1 };
      this.#context.reporter.warn(`${text}: ${reasonOf(error)}. Receivers can set "dedupe".`, details);
    }
    if (!send.withdrawn) this.#withdrawBehind(send, error);
    this.#settle(send, 'kept');
  }

  /** Takes back the channel's later messages, except those that the broker is about to answer. */
  #withdrawBehind({ entry, number }: Send, error: MessagingError): void {
    for (const later of this.#byChannel.get(entry.message.channel) ?? []) {
      if (later.number <= number || !later.pending || later.pending.settled) continue;
      if (later.pending.sent && !isRejectedByDisconnect(error)) continue;
      later.withdrawn = true;
      this.#context.sendQueue.cancel(later.pending, error);
    }
  }

  #expired(send: Send): void {
    const { position, message } = send.entry;
    const text = `A message for ${quote(message.channel)} expired in the outbox, and is dropped.`;
    const error = new MessagingError('TIMEOUT', `${text} If it must outlast such a wait, raise its "ttl".`);
    this.#context.reporter.report(error, { key: 'outbox expired', dropped: 1 });
    this.#store.finish(position);
    this.#settle(send, 'gone');
  }

  #settle(send: Send, outcome: Outcome): void {
    const { channel, body } = send.entry.message;
    const sends = this.#byChannel.get(channel);
    if (sends?.delete(send) && sends.size === 0) this.#byChannel.delete(channel);
    this.inFlight--;
    this.inFlightBytes -= body.length;
    send.resolve(outcome);
    this.#onSettled();
  }
}

/** Whether the message can never be sent as it is, although others on its way can. */
function isFaultOfMessage(error: MessagingError): boolean {
  return hasCode(
    error,
    'TOO_LARGE',
    'INVALID_CHANNEL',
    'INVALID_OPTION',
    'UNSUPPORTED',
    'ENCODE',
    'DECODE',
    'VALIDATION',
  );
}

function hasOwnMetadata({ headers, key, id, contentType }: OutboxMessage): boolean {
  if (key !== undefined || (id !== undefined && !GENERATED_ID.test(id))) return true;
  return !DEFAULT_TYPES.includes(contentType) || Object.keys(headers).length > 0;
}
