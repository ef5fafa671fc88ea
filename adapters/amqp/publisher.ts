import type { ConfirmChannel, Message } from 'amqplib';
import { type ConnectContext, Fifo, MessagingError, noResponder, quote, Roster } from '../../src/core/adapter/index.js';
import { channelNumber, expectConfirmation } from './client-internals.js';
import { INTERNAL_ERROR, replyCode, replyText, toMessagingError } from './errors.js';
import type { Publication } from './message-mapping.js';
import { writePublish } from './publish-frames.js';
import type { ReplyAddresses } from './reply-addresses.js';
import type { Socket } from './socket.js';

/** The most messages that await the broker's confirmation, `'at-most-once'` ones included. */
export const SEND_WINDOW = 1000;
/** No broker is expected to refuse a body of this size. */
const SAFE_BODY_SIZE = 128 * 1024;
const MAX_REFUSED_ROUTES = 1000;
const MAX_CHANGES_SHOWN = 5;

interface PendingPublish {
  readonly publication: Publication;
  readonly resolve: () => void;
  readonly reject: (error: MessagingError) => void;
  /** Sent with no other message in flight, so that a refusal identifies it and affects no other. */
  isolated: boolean;
  /** The broker sent it back with `basic.return`, because no queue took it. */
  returned: boolean;
  /** Its promise was resolved when it was written, as for `'at-most-once'`. A later failure can only be reported. */
  resolvedEarly: boolean;
}

/**
 * Sends messages in order on one confirm channel.
 *
 * The broker refuses a message by closing the channel. It has then routed the messages before that one, but will
 * confirm none, and it discards those after it. So only the refused one fails here, and the others go out again on
 * a new channel. Each such round settles at least one message, so the resending cannot go on for ever.
 */
export class Publisher {
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #replyAddresses: ReplyAddresses;
  readonly #onRefusal: (cause: unknown) => void;
  readonly #unconfirmed = new Roster<number, PendingPublish>();
  /** A message for one of these is likely to be refused again, and so is sent with no other in flight. */
  readonly #refusedRoutes = new Set<string>();
  #waiting = new Fifo<PendingPublish>();
  #channel: ConfirmChannel | undefined;
  #opening: Promise<ConfirmChannel> | undefined;
  /** A larger body may be refused as too large, and so is sent with no other message in flight. */
  #acceptedSize = SAFE_BODY_SIZE;
  #transmitted = 0;
  #isolating = false;

  /** @param onRefusal Is told why the broker closed the channel. */
  constructor(socket: Socket, context: ConnectContext, replies: ReplyAddresses, onRefusal: (cause: unknown) => void) {
    this.#socket = socket;
    this.#context = context;
    this.#replyAddresses = replies;
    this.#onRefusal = onRefusal;
  }

  /** The channel that messages go out on, opened if there is none. */
  open(): Promise<ConfirmChannel> {
    this.#opening ??= this.#socket.openConfirmChannel().then((channel) => this.#useChannel(channel));
    return this.#opening;
  }

  send(publication: Publication): Promise<void> {
    return new Promise((resolve, reject) => {
      if (publication.packet.kind === 'reply') this.#replyAddresses.check(publication.routingKey);
      this.#waiting.push({ publication, resolve, reject, isolated: false, returned: false, resolvedEarly: false });
      this.#pump();
    });
  }

  close(): Promise<void> {
    return this.#socket.close(this.#channel);
  }

  #useChannel(channel: ConfirmChannel): ConfirmChannel {
    this.#channel = channel;
    channel.on('return', (message) => this.#onReturn(message));
    channel.on('error', (error) => this.#onChannelError(error));
    // Runs before amqplib's own listener, which fails every confirm callback as if the broker had nacked it.
    channel.prependListener('close', () => {
      if (this.#channel !== channel) return;
      this.#channel = undefined;
      if (replyCode(this.#socket.cause) !== INTERNAL_ERROR) return;
      this.#replyAddresses.connectionFailed(this.#unconfirmed.toArray().map(({ publication }) => publication.packet));
    });
    this.#pump();
    return channel;
  }

  #pump(): void {
    while (this.#channel && this.#socket.live && this.#unconfirmed.size < SEND_WINDOW) {
      const entry = this.#waiting.peek();
      if (!entry) return;
      const isolated = entry.isolated || this.#mayBeRefused(entry.publication);
      if (this.#unconfirmed.size > 0 && (isolated || this.#isolating)) return;
      this.#isolating = isolated;
      this.#waiting.shift();
      this.#transmit(this.#channel, entry);
    }
  }

  #mayBeRefused(publication: Publication): boolean {
    const { packet } = publication;
    if (packet.body.length > this.#acceptedSize || this.#replyAddresses.isSuspect(packet)) return true;
    return this.#refusedRoutes.size > 0 && this.#refusedRoutes.has(routeOf(publication));
  }

  #transmit(channel: ConfirmChannel, entry: PendingPublish): void {
    const { packet } = entry.publication;
    try {
      writePublish(this.#socket.writeBuffer, channelNumber(channel), this.#socket.frameMax, entry.publication);
    } catch (cause) {
      this.#fail(entry, cause as MessagingError);
      return;
    }
    const number = ++this.#transmitted;
    this.#unconfirmed.set(number, entry);
    expectConfirmation(channel, (nack) => {
      if (this.#channel === channel) this.#onConfirm(number, entry, nack);
    });
    // A request always waits for the confirmation, to learn whether any queue took it.
    if (packet.confirm || packet.kind === 'request') return;
    entry.resolvedEarly = true;
    entry.resolve();
  }

  #onConfirm(number: number, entry: PendingPublish, nack: unknown): void {
    const { publication } = entry;
    this.#unconfirmed.delete(number);
    this.#acceptedSize = Math.max(this.#acceptedSize, publication.packet.body.length);
    if (this.#refusedRoutes.size > 0) this.#refusedRoutes.delete(routeOf(publication));
    this.#replyAddresses.confirmed(publication.packet);
    if (nack) {
      const text = `The broker refused ${describe(entry)}: a queue that should take it is full or has failed.`;
      this.#fail(entry, new MessagingError('REJECTED', `${text} Other queues may have it.`, { cause: nack }));
    } else {
      this.#settleRouted(entry);
    }
    this.#pump();
  }

  #settleRouted(entry: PendingPublish): void {
    const { packet, exchange, routingKey, mustArrive, copy } = entry.publication;
    if (!entry.returned) {
      if (copy && copy.changes.length > 0) this.#warnOfChanges(packet.channel, copy.changes);
      entry.resolve();
    } else if (packet.kind === 'request') entry.reject(noResponder(packet.channel));
    else if (mustArrive) {
      const hint = exchange === '' ? `Create the queue ${quote(routingKey)}` : `Bind one to ${quote(exchange)}`;
      this.#fail(entry, new MessagingError('REJECTED', `No queue took ${describe(entry)}. ${hint}.`));
    } else {
      const text = `No queue took the dead letter for ${quote(packet.channel)}, so it is lost.`;
      this.#context.warn?.(`${text} Keep that channel's messages with declare() and a group.`, { dropped: 1 });
      entry.resolve();
    }
  }

  #warnOfChanges(channel: string, changes: readonly string[]): void {
    const more = changes.length > MAX_CHANGES_SHOWN ? `; and ${changes.length - MAX_CHANGES_SHOWN} more` : '';
    const text = `The copy of a message for ${quote(channel)} differs from it: ${changes.slice(0, MAX_CHANGES_SHOWN).join('; ')}${more}.`;
    this.#context.warn?.(text, { key: `amqp copy ${changes[0]}`, altered: 1 });
  }

  /** A `basic.return` has no sequence number, but returns come in order, each before its message's confirmation. */
  #onReturn({ fields, properties }: Message): void {
    const entry = this.#unconfirmed.find(
      ({ returned, publication: { packet, exchange, routingKey, mandatory, copy } }) => {
        if (returned || !mandatory || (copy ? copy.messageId : packet.id) !== properties.messageId) return false;
        return exchange === fields.exchange && routingKey === fields.routingKey;
      },
    );
    if (entry) entry.returned = true;
  }

  #onChannelError(cause: unknown): void {
    // Flush before amqplib answers the close: the broker ends the connection over frames on a closed channel.
    this.#socket.writeBuffer.flush();
    const entries = this.#unconfirmed.clear();
    const reason = replyText(cause);
    const index = entries.length === 1 ? 0 : entries.findIndex(({ publication }) => matchesReason(reason, publication));
    this.#channel = this.#opening = undefined;

    const resend = new Fifo<PendingPublish>();
    let replayed = 0;
    let dropped = 0;
    entries.forEach((entry, position) => {
      const { resolvedEarly, returned, publication } = entry;
      if (position === index) this.#failRefused(entry, toMessagingError(describe(entry), cause));
      // An earlier message was routed, which is all that a request's confirmation would say. Resent, it might run twice.
      else if (position < index && (resolvedEarly || publication.packet.kind === 'request')) this.#settleRouted(entry);
      // An at-most-once message is resent only if the broker is known to have discarded it.
      else if (resolvedEarly && index < 0) dropped++;
      else {
        if (!returned && (position < index || index < 0)) replayed++;
        resend.push({ ...entry, isolated: true, returned: false });
      }
    });
    if (dropped > 0) {
      const error = toMessagingError("a message, and 'at-most-once' ones sent after it may be lost", cause);
      this.#context.report(error, { key: 'amqp unknown refusal', dropped });
    }
    if (replayed > 0) {
      const text = `The broker refused a message before confirming ${replayed} other(s), which are sent again and may arrive twice`;
      this.#context.warn?.(`${text}: ${reason}. Subscribers can skip repeats with "dedupe".`, {
        key: 'amqp resent',
        replayed,
      });
    }
    for (const entry of this.#waiting.clear()) resend.push(entry);
    this.#waiting = resend;
    this.#onRefusal(cause);
    // Deferred, because amqplib has yet to release the old channel.
    queueMicrotask(() => this.open().catch(this.#context.lost));
  }

  #failRefused(entry: PendingPublish, error: MessagingError): void {
    if (this.#refusedRoutes.size >= MAX_REFUSED_ROUTES) this.#refusedRoutes.clear();
    if (error.code === 'TOO_LARGE') this.#acceptedSize = 0;
    else this.#refusedRoutes.add(routeOf(entry.publication));
    this.#fail(entry, error);
  }

  #fail(entry: PendingPublish, error: MessagingError): void {
    if (entry.resolvedEarly) this.#context.report(error, { dropped: 1 });
    else entry.reject(error);
  }
}

function describe({ publication }: PendingPublish): string {
  return `the message for ${quote(publication.packet.channel)}`;
}

/** The key by which the broker grants permission: the routing key, except on the default exchange. */
function routeOf({ exchange, routingKey }: Publication): string {
  return exchange === '' ? '' : routingKey;
}

/** Whether RabbitMQ's reason for closing the channel fits this message. */
function matchesReason(reason: string, { packet, exchange, routingKey }: Publication): boolean {
  if (reason.includes(' access to topic ')) return exchange !== '' && reason.includes(`topic '${routingKey}' in `);
  if (reason.includes(' - message size ')) return reason.includes(` - message size ${packet.body.length} `);
  return reason.includes(`exchange '${exchange || 'amq.default'}' in `);
}
