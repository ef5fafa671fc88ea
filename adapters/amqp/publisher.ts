import type { ConfirmChannel, Message } from 'amqplib';
import { type ConnectContext, Fifo, MessagingError, noResponder, quote, Roster } from '../../src/core/adapter/index.js';
import { expectConfirmation, numberOf } from './client-internals.js';
import { INTERNAL_ERROR, refusal, replyCode, replyText } from './failures.js';
import { writePublish } from './publish-frames.js';
import type { ReplyAddresses } from './reply-addresses.js';
import type { Socket } from './socket.js';
import type { Publication } from './wire.js';

/** The most messages that await the broker's confirmation, `'at-most-once'` ones included. */
export const SEND_WINDOW = 1000;
/** No broker is expected to refuse a body of this size. */
const ORDINARY_SIZE = 128 * 1024;
const MAX_REFUSED_ROUTES = 1000;

interface Entry {
  readonly publication: Publication;
  readonly resolve: () => void;
  readonly reject: (error: MessagingError) => void;
  /** It is sent with nothing else in flight, so that a refusal can only be its own and harms no other. */
  alone: boolean;
  returned: boolean;
  /** Its sender was told that it has left, and waits for nothing more. */
  forgotten: boolean;
}

/**
 * Sends messages in order on one confirm channel.
 *
 * The broker refuses a message by closing the channel. It has then routed the messages before that one, but will
 * confirm none, and it discards those after it. So only the refused one fails here, and the others go out again on
 * a new channel. Each such round settles a message, which is why none can be sent in a loop.
 */
export class Publisher {
  readonly #socket: Socket;
  readonly #context: ConnectContext;
  readonly #replies: ReplyAddresses;
  readonly #onRefusal: (cause: unknown) => void;
  readonly #inFlight = new Roster<number, Entry>();
  readonly #refusedRoutes = new Set<string>();
  #waiting = new Fifo<Entry>();
  #channel: ConfirmChannel | undefined;
  #opening: Promise<ConfirmChannel> | undefined;
  #acceptedSize = ORDINARY_SIZE;
  #transmitted = 0;
  #solo = false;

  /** @param onRefusal Is told why the broker closed the channel. */
  constructor(socket: Socket, context: ConnectContext, replies: ReplyAddresses, onRefusal: (cause: unknown) => void) {
    this.#socket = socket;
    this.#context = context;
    this.#replies = replies;
    this.#onRefusal = onRefusal;
  }

  /** The channel that messages go out on, opened if there is none. */
  open(): Promise<ConfirmChannel> {
    this.#opening ??= this.#socket.confirmChannel().then((channel) => this.#adopt(channel));
    return this.#opening;
  }

  send(publication: Publication): Promise<void> {
    return new Promise((resolve, reject) => {
      if (publication.packet.kind === 'reply') this.#replies.check(publication.routingKey);
      this.#waiting.push({ publication, resolve, reject, alone: false, returned: false, forgotten: false });
      this.#pump();
    });
  }

  close(): Promise<void> {
    return this.#socket.close(this.#channel);
  }

  #adopt(channel: ConfirmChannel): ConfirmChannel {
    this.#channel = channel;
    channel.on('return', (message) => this.#returned(message));
    channel.on('error', (error) => this.#refused(error));
    // Ahead of amqplib's own listener, which fails every callback much as a nack does.
    channel.prependListener('close', () => {
      if (this.#channel !== channel) return;
      this.#channel = undefined;
      if (replyCode(this.#socket.cause) !== INTERNAL_ERROR) return;
      this.#replies.crashed(this.#inFlight.toArray().map(({ publication }) => publication.packet));
    });
    this.#pump();
    return channel;
  }

  #pump(): void {
    while (this.#channel && this.#socket.live && this.#inFlight.size < SEND_WINDOW) {
      const entry = this.#waiting.peek();
      if (!entry) return;
      const alone = entry.alone || this.#isSuspect(entry.publication);
      if (this.#inFlight.size > 0 && (alone || this.#solo)) return;
      this.#solo = alone;
      this.#waiting.shift();
      this.#transmit(this.#channel, entry);
    }
  }

  #isSuspect(publication: Publication): boolean {
    const { packet } = publication;
    if (packet.body.length > this.#acceptedSize || this.#replies.isSuspect(packet)) return true;
    return this.#refusedRoutes.size > 0 && this.#refusedRoutes.has(routeOf(publication));
  }

  #transmit(channel: ConfirmChannel, entry: Entry): void {
    const { packet } = entry.publication;
    try {
      writePublish(this.#socket.outflow, numberOf(channel), this.#socket.frameMax, entry.publication);
    } catch (cause) {
      this.#fail(entry, cause as MessagingError);
      return;
    }
    const number = ++this.#transmitted;
    this.#inFlight.set(number, entry);
    expectConfirmation(channel, (nack) => {
      if (this.#channel === channel) this.#answered(number, entry, nack);
    });
    // A request waits in any mode, to learn whether anybody listens.
    if (packet.confirm || packet.kind === 'request') return;
    entry.forgotten = true;
    entry.resolve();
  }

  #answered(number: number, entry: Entry, nack: unknown): void {
    const { publication } = entry;
    this.#inFlight.delete(number);
    this.#acceptedSize = Math.max(this.#acceptedSize, publication.packet.body.length);
    if (this.#refusedRoutes.size > 0) this.#refusedRoutes.delete(routeOf(publication));
    this.#replies.confirmed(publication.packet);
    if (nack) {
      const text = `The broker refused ${subjectOf(entry)}: a queue that should take it is full or has failed.`;
      this.#fail(entry, new MessagingError('REJECTED', `${text} Other queues may have it.`, { cause: nack }));
    } else {
      this.#conclude(entry);
    }
    this.#pump();
  }

  #conclude(entry: Entry): void {
    const { packet, exchange, routingKey } = entry.publication;
    if (!entry.returned) entry.resolve();
    else if (packet.kind === 'request') entry.reject(noResponder(packet.channel));
    else {
      const cure = exchange === '' ? `Create the queue ${quote(routingKey)}` : `Bind one to ${quote(exchange)}`;
      this.#fail(entry, new MessagingError('REJECTED', `No queue took ${subjectOf(entry)}. ${cure}.`));
    }
  }

  /** A return has no number, but returns come in order, each before its confirmation. */
  #returned({ fields, properties }: Message): void {
    const entry = this.#inFlight.find(({ returned, publication: { packet, exchange, routingKey, mandatory } }) => {
      if (returned || !mandatory || packet.id !== properties.messageId) return false;
      return exchange === fields.exchange && routingKey === fields.routingKey;
    });
    if (entry) entry.returned = true;
  }

  #refused(cause: unknown): void {
    // Ahead of amqplib's answer to the close: frames on a closed channel would cost the connection.
    this.#socket.outflow.flush();
    const entries = this.#inFlight.clear();
    const said = replyText(cause);
    const index = entries.length === 1 ? 0 : entries.findIndex(({ publication }) => blames(said, publication));
    this.#channel = this.#opening = undefined;

    const again = new Fifo<Entry>();
    entries.forEach((entry, position) => {
      if (position === index) this.#condemn(entry, refusal(subjectOf(entry), cause));
      // Routed is all that the confirmation of a request would have said, and a second copy might be run.
      else if (position < index && entry.publication.packet.kind === 'request') this.#conclude(entry);
      // What is fire and forget goes again only if it is known to have been discarded.
      else if (!entry.forgotten || (index >= 0 && position > index)) again.push({ ...entry, alone: true });
    });
    if (index < 0 && again.size < entries.length) {
      this.#context.report(refusal("a message, and 'at-most-once' ones sent after it may be lost", cause));
    }
    for (const entry of this.#waiting.clear()) again.push(entry);
    this.#waiting = again;
    this.#onRefusal(cause);
    // amqplib has yet to release the old channel.
    queueMicrotask(() => this.open().catch(this.#context.lost));
  }

  #condemn(entry: Entry, error: MessagingError): void {
    if (this.#refusedRoutes.size >= MAX_REFUSED_ROUTES) this.#refusedRoutes.clear();
    if (error.code === 'TOO_LARGE') this.#acceptedSize = 0;
    else this.#refusedRoutes.add(routeOf(entry.publication));
    this.#fail(entry, error);
  }

  #fail(entry: Entry, error: MessagingError): void {
    if (entry.forgotten) this.#context.report(error);
    else entry.reject(error);
  }
}

function subjectOf({ publication }: Entry): string {
  return `the message for ${quote(publication.packet.channel)}`;
}

/** What permissions are granted for. On the default exchange, they do not depend on the routing key. */
function routeOf({ exchange, routingKey }: Publication): string {
  return exchange === '' ? '' : routingKey;
}

/** Whether RabbitMQ's reason for closing the channel fits this message. */
function blames(said: string, { packet, exchange, routingKey }: Publication): boolean {
  if (said.includes(' access to topic ')) return exchange !== '' && said.includes(`topic '${routingKey}' in `);
  if (said.includes(' - message size ')) return said.includes(` - message size ${packet.body.length} `);
  return said.includes(`exchange '${exchange || 'amq.default'}' in `);
}
