import type { Consumer, OutgoingPacket, Packet } from '../../core/adapter/contract.js';
import { Fifo } from '../../core/async/fifo.js';
import { abortable } from '../../core/async/waiting.js';
import { CONTROL_PREFIX } from '../../core/channels/names.js';
import { fromUtf8 } from '../../core/codecs/utf8.js';
import type { ProxiedRequest, ReplyInbox } from '../../core/extension.js';
import {
  REPLY_HEADER,
  REQUEST_HEADER,
  REQUEST_TIMEOUT,
  readControl,
  readReplyMetadata,
  readRequestMetadata,
} from '../../core/extension.js';
import { randomId } from '../../core/ids/random-id.js';
import { ClientError, overLimit } from '../client-error.js';
import type { ClientReceiver } from './client.js';
import type { SessionContext } from './context.js';
import { redactBrokerAddress, redactForClient } from './redact.js';

const MAX_ID_LENGTH = 255;
/** This many answered requests still pass on replies, since the client's middleware may have dropped the first. */
const ANSWERED_KEPT = 32;

/** A client's inbox. Its name is private to the connection: the replies really come through an inbox of the bus. */
export interface ClientInbox {
  readonly name: string;
  /** The ordinary channel that the replies travel on, if the client chose one. */
  readonly userChannel: string | undefined;
  readonly busInbox: ReplyInbox;
  readonly receiver: ClientReceiver;
  closed?: boolean;
}

interface OutgoingRequest {
  /** Identifies it in the client's control messages. */
  readonly key: string;
  readonly channel: string;
  readonly inbox: ClientInbox;
  readonly request: ProxiedRequest;
  open: boolean;
}

/** A relay may pass one request on to two channels, under the same id. */
const keyOf = (controlChannel: string, id: string): string => `${controlChannel}\n${id}`;

/** The requests that one client makes. Each goes out under a random id, so its replies can reach nobody else. */
export class OutgoingRequests {
  /** How many still await a reply. */
  open = 0;
  readonly #context: SessionContext;
  readonly #inboxes = new Map<string, ClientInbox>();
  readonly #requests = new Map<string, OutgoingRequest>();
  readonly #answered = new Fifo<OutgoingRequest>();

  constructor(context: SessionContext) {
    this.#context = context;
  }

  async openInbox(name: string, userChannel: string | undefined, receiver: ClientReceiver): Promise<Consumer> {
    const { extension, ended } = this.#context;
    const inbox: ClientInbox = { name, userChannel, busInbox: extension.inbox(userChannel), receiver };
    const listenerId = randomId();
    const close = async (): Promise<void> => {
      inbox.closed = true;
      inbox.busInbox.unlisten(listenerId);
      if (this.#inboxes.get(name) === inbox) this.#inboxes.delete(name);
      for (const entry of this.#requests.values()) if (entry.inbox === inbox) this.#cancel(entry);
    };
    let ready = false;
    // Listening also keeps the bus from closing the inbox as idle.
    inbox.busInbox.listen(listenerId, {
      interrupted: (error) => ready && this.#context.dropConsumer(receiver, name, error),
    });
    await abortable(inbox.busInbox.ready(), ended).catch(async (error) => {
      await close();
      throw error;
    });
    ready = true;
    this.#inboxes.set(name, inbox);
    return { stop: async () => {}, close };
  }

  inbox(name: string | undefined): ClientInbox {
    const inbox = this.#inboxes.get(name ?? '');
    if (inbox) return inbox;
    const text = 'The "replyTo" of a request must be the pattern of an open inbox consumer.';
    throw new ClientError('INVALID_OPTION', text);
  }

  /** @param packet The validated copy of `given`. */
  async send(given: Packet, packet: OutgoingPacket, inbox: ClientInbox): Promise<void> {
    const { correlationId } = given;
    if (inbox.closed) throw new ClientError('CLOSED', 'The inbox of this request was closed before it could be sent.');
    if (!correlationId?.length || correlationId.length > MAX_ID_LENGTH) {
      throw new ClientError('INVALID_OPTION', `A request needs a "correlationId" of 1 to ${MAX_ID_LENGTH} bytes.`);
    }
    const givenId = fromUtf8(correlationId);
    const { id = givenId, label = givenId, timeout = REQUEST_TIMEOUT, window } = readRequestMetadata(given) ?? {};
    const key = keyOf(CONTROL_PREFIX + given.channel, id);
    const earlier = this.#requests.get(key);
    if (earlier) this.#cancel(earlier);
    const { maxRequests } = this.#context.settings;
    if (this.open >= maxRequests) throw overLimit('unanswered requests of one client', 'maxRequests', maxRequests);

    const metadata = { id: randomId(), timeout, window, label: label === id ? undefined : label };
    const headers = { ...packet.headers, [REQUEST_HEADER]: JSON.stringify(metadata) };
    const request = this.#context.extension.proxyRequest(
      { ...packet, headers },
      {
        metadata,
        correlationId: metadata.id,
        inbox: inbox.busInbox,
        signal: this.#context.sendSignal,
        onReply: (reply, last) => this.#forwardReply(entry, reply, correlationId, last),
        onTimeout: () => this.#cancel(entry),
      },
    );
    const entry: OutgoingRequest = { key, channel: packet.channel, inbox, request, open: true };
    this.open++;
    this.#requests.set(key, entry);
    await request.send().catch((error) => {
      this.#forget(entry);
      throw error;
    });
  }

  /** Passes on a cancellation or credit, if it is for a request of this client's. */
  async control(packet: Packet): Promise<void> {
    const control = readControl(packet);
    const entry = control && this.#requests.get(keyOf(packet.channel, control.id));
    if (!entry) return;
    if ('cancel' in control) this.#forget(entry);
    await entry.request.control(control);
  }

  #forwardReply(entry: OutgoingRequest, packet: Packet, correlationId: Uint8Array, last: boolean): void {
    const metadata = readReplyMetadata(packet);
    const redacted = redactForClient(packet);
    const headers = metadata ? { ...redacted.headers, [REPLY_HEADER]: JSON.stringify(metadata) } : redacted.headers;
    const body = metadata?.status === 'error' ? redactBrokerAddress(packet, this.#context.extension) : packet.body;
    const reply = { ...redacted, channel: entry.inbox.name, headers, body, correlationId };
    if (this.#context.fits(reply, entry.channel)) entry.inbox.receiver.deliver({ packet: reply });
    if (!last || !entry.open) return;
    this.#markFinished(entry);
    this.#answered.push(entry);
    if (this.#answered.size > ANSWERED_KEPT) this.#forget(this.#answered.shift() as OutgoingRequest);
  }

  /** Forgets a request, and sends a cancellation to its responders unless they have answered. */
  #cancel(entry: OutgoingRequest): void {
    const { open, request } = entry;
    this.#forget(entry);
    // If the cancellation is lost, the responder goes on until the request's deadline.
    if (open) request.control({ cancel: true }).catch(() => {});
  }

  #forget(entry: OutgoingRequest): void {
    entry.request.end();
    if (this.#requests.get(entry.key) === entry) this.#requests.delete(entry.key);
    this.#markFinished(entry);
  }

  #markFinished(entry: OutgoingRequest): void {
    if (!entry.open) return;
    entry.open = false;
    this.open--;
    this.#context.onProgress();
  }
}
