import type { Consumer, OutgoingPacket, Packet } from '../../core/adapter/contract.js';
import { Fifo } from '../../core/async/fifo.js';
import { abortable } from '../../core/async/waiting.js';
import { CONTROL_PREFIX } from '../../core/channels/names.js';
import { fromUtf8 } from '../../core/codecs/utf8.js';
import {
  type ProxiedRequest,
  REPLY_HEADER,
  REQUEST_HEADER,
  REQUEST_TIMEOUT,
  type ReplyInbox,
  readControl,
  readReplyMetadata,
  readRequestMetadata,
  withoutProtocolHeaders,
} from '../../core/extension.js';
import { randomId } from '../../core/ids/random-id.js';
import { overLimit, Refusal } from '../refusal.js';
import { visible, withoutBrokerAddress } from './disguise.js';
import type { ClientReceiver } from './grounds.js';
import type { SessionParts } from './parts.js';

const MAX_ID_LENGTH = 255;
/** A client does not say when it has had its one reply, and its middleware may have dropped the first. */
const ANSWERED_KEPT = 32;

/** What a client believes to be its inbox. Its replies really come through one of the bus's own. */
export interface Mailbox {
  readonly name: string;
  /** The application's channel, if the client chose one. */
  readonly chosen: string | undefined;
  readonly inbox: ReplyInbox;
  readonly receiver: ClientReceiver;
  closed?: boolean;
}

interface Asked {
  /** What the client's control messages know it by. */
  readonly key: string;
  readonly channel: string;
  readonly mailbox: Mailbox;
  readonly request: ProxiedRequest;
  open: boolean;
}

/** A relay may pass one request on to two channels, under the same id. */
const keyOf = (controlChannel: string, id: string): string => `${controlChannel}\n${id}`;

/** The requests that one client makes. Each goes out under a random id, so its replies can reach nobody else. */
export class Requests {
  /** How many still await a reply. */
  open = 0;
  readonly #parts: SessionParts;
  readonly #mailboxes = new Map<string, Mailbox>();
  readonly #asked = new Map<string, Asked>();
  readonly #answered = new Fifo<Asked>();

  constructor(parts: SessionParts) {
    this.#parts = parts;
  }

  async openMailbox(name: string, chosen: string | undefined, receiver: ClientReceiver): Promise<Consumer> {
    const { extension, ended } = this.#parts;
    const mailbox: Mailbox = { name, chosen, inbox: extension.inbox(chosen), receiver };
    const watcher = randomId();
    const close = async (): Promise<void> => {
      mailbox.closed = true;
      mailbox.inbox.unlisten(watcher);
      if (this.#mailboxes.get(name) === mailbox) this.#mailboxes.delete(name);
      for (const asked of this.#asked.values()) if (asked.mailbox === mailbox) this.#abandon(asked);
    };
    let ready = false;
    // Listening also keeps the bus from closing the inbox as idle.
    mailbox.inbox.listen(watcher, {
      interrupted: (error) => ready && this.#parts.lose(receiver, name, error),
    });
    await abortable(mailbox.inbox.ready(), ended).catch(async (error) => {
      await close();
      throw error;
    });
    ready = true;
    this.#mailboxes.set(name, mailbox);
    return { stop: async () => {}, close };
  }

  mailbox(name: string | undefined): Mailbox {
    const mailbox = this.#mailboxes.get(name ?? '');
    if (mailbox) return mailbox;
    throw new Refusal('INVALID_OPTION', 'The "replyTo" of a request must be the pattern of an open inbox consumer.');
  }

  /** @param packet What may go to the broker of the request as it was `given`. */
  async ask(given: Packet, packet: OutgoingPacket, mailbox: Mailbox): Promise<void> {
    const { correlationId } = given;
    if (mailbox.closed) throw new Refusal('CLOSED', 'The inbox of this request was closed before it could be sent.');
    if (!correlationId?.length || correlationId.length > MAX_ID_LENGTH) {
      throw new Refusal('INVALID_OPTION', `A request needs a "correlationId" of 1 to ${MAX_ID_LENGTH} bytes.`);
    }
    const chosen = fromUtf8(correlationId);
    const { id = chosen, label = chosen, timeout = REQUEST_TIMEOUT, window } = readRequestMetadata(given) ?? {};
    const key = keyOf(CONTROL_PREFIX + given.channel, id);
    const earlier = this.#asked.get(key);
    if (earlier) this.#abandon(earlier);
    const { maxRequests } = this.#parts.settings;
    if (this.open >= maxRequests) throw overLimit('unanswered requests of one client', 'maxRequests', maxRequests);

    const metadata = { id: randomId(), timeout, window, label: label === id ? undefined : label };
    const headers = { ...packet.headers, [REQUEST_HEADER]: JSON.stringify(metadata) };
    const request = this.#parts.extension.proxyRequest(
      { ...packet, headers },
      {
        ...{ metadata, correlationId: metadata.id, inbox: mailbox.inbox, signal: this.#parts.abandoned },
        onReply: (reply, last) => this.#pass(asked, reply, correlationId, last),
        onTimeout: () => this.#abandon(asked),
      },
    );
    const asked: Asked = { key, channel: packet.channel, mailbox, request, open: true };
    this.open++;
    this.#asked.set(key, asked);
    await request.send().catch((error) => {
      this.#forget(asked);
      throw error;
    });
  }

  /** Passes on a cancellation or credit, if it is for a request of this client's. */
  async control(packet: Packet): Promise<void> {
    const control = readControl(packet);
    const asked = control && this.#asked.get(keyOf(packet.channel, control.id));
    if (!asked) return;
    if ('cancel' in control) this.#forget(asked);
    await asked.request.control(control);
  }

  #pass(asked: Asked, packet: Packet, correlationId: Uint8Array, last: boolean): void {
    const metadata = readReplyMetadata(packet);
    const headers = withoutProtocolHeaders(packet.headers);
    if (metadata) headers[REPLY_HEADER] = JSON.stringify(metadata);
    const body = metadata?.status === 'error' ? withoutBrokerAddress(packet, this.#parts.extension) : packet.body;
    const reply = { ...visible(packet), channel: asked.mailbox.name, headers, body, correlationId };
    if (this.#parts.fits(reply, asked.channel)) asked.mailbox.receiver.deliver({ packet: reply });
    if (!last || !asked.open) return;
    this.#settle(asked);
    this.#answered.push(asked);
    if (this.#answered.size > ANSWERED_KEPT) this.#forget(this.#answered.shift() as Asked);
  }

  /** Forgets a request, and tells its responders unless they have answered. */
  #abandon(asked: Asked): void {
    const { open, request } = asked;
    this.#forget(asked);
    // If it is lost, the responder goes on until the request's deadline.
    if (open) request.control({ cancel: true }).catch(() => {});
  }

  #forget(asked: Asked): void {
    asked.request.end();
    if (this.#asked.get(asked.key) === asked) this.#asked.delete(asked.key);
    this.#settle(asked);
  }

  #settle(asked: Asked): void {
    if (!asked.open) return;
    asked.open = false;
    this.open--;
    this.#parts.progressed();
  }
}
