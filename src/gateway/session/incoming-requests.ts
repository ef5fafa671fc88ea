import type { Consumer, ConsumerSpec, OutgoingPacket, Packet } from '../../core/adapter/contract.js';
import { fromUtf8, toUtf8 } from '../../core/codecs/utf8.js';
import type { Control, RequestMetadata } from '../../core/extension.js';
import {
  controlPacket,
  isLastReply,
  REPLY_HEADER,
  REPLY_PREFIX,
  REQUEST_HEADER,
  readReplyMetadata,
  readRequestMetadata,
} from '../../core/extension.js';
import { BoundedSet } from '../../core/ids/bounded-set.js';
import { randomId } from '../../core/ids/random-id.js';
import { ClientError } from '../client-error.js';
import type { ClientReceiver } from './client.js';
import type { SessionContext } from './context.js';
import { redactForClient } from './redact.js';

/** A cancellation can overtake its request, which may be queued in the broker or behind `authorize`. */
const CANCELLATIONS_KEPT = 1000;

/** The right to answer one request. */
interface ReplyGrant extends Pick<Packet, 'channel' | 'correlationId'> {
  /** A random id. The client sees it as the request's id and reply address, and the requester as the responder's. */
  readonly handle: string;
  readonly replyTo: string;
  readonly metadata: RequestMetadata | undefined;
  /** The pattern of the consumer that got the request. */
  readonly pattern: string;
}

/** A packet as a client's consumer gets it, and what to do when the client has settled it. */
export interface PreparedMessage {
  readonly packet: Packet;
  onSettled?(): void;
}

/** The requests that one client has been given to answer. It can reply to those, and to nothing else. */
export class IncomingRequests {
  readonly #context: SessionContext;
  readonly #byAddress = new Map<string, ReplyGrant>();
  readonly #byRequest = new Map<string, Set<ReplyGrant>>();
  /** The grants for requests that a relay has forwarded and acknowledged, but not yet answered. Oldest first. */
  readonly #relayed = new Set<ReplyGrant>();
  /** How many control consumers each pattern has. Opening one takes the right to `'respond'`. */
  readonly #controlConsumers = new Map<string, number>();
  readonly #cancelled = new BoundedSet(CANCELLATIONS_KEPT);

  constructor(context: SessionContext) {
    this.#context = context;
  }

  /** Redacts a message, and grants the right to answer it. Returns `undefined` for a cancelled request. */
  prepare(message: Packet, { role, pattern }: ConsumerSpec): PreparedMessage | undefined {
    const packet = redactForClient(message);
    const { channel, replyTo, correlationId } = message;
    // A relay subscribes and also answers. Unlike an ordinary subscriber, it has a control consumer for the pattern.
    if (replyTo === undefined || (role !== 'responder' && !this.#controlConsumers.has(pattern))) return { packet };
    const metadata = readRequestMetadata(message);
    if (role === 'responder' && metadata && this.#cancelled.has(metadata.id)) return undefined;

    const handle = randomId();
    const grant: ReplyGrant = { handle, channel, replyTo, correlationId, metadata, pattern };
    this.#byAddress.set(REPLY_PREFIX + handle, grant);
    if (metadata) this.#byRequest.set(metadata.id, (this.#byRequest.get(metadata.id) ?? new Set()).add(grant));

    const rewritten = metadata && JSON.stringify({ id: handle, timeout: metadata.timeout, window: metadata.window });
    const headers = rewritten ? { ...packet.headers, [REQUEST_HEADER]: rewritten } : packet.headers;
    // A correlation id that the requester chose is safe to show, since only the handle routes replies.
    const requesterId = metadata?.label ?? (correlationId && fromUtf8(correlationId));
    const visibleId = requesterId === undefined || requesterId === metadata?.id ? handle : requesterId;
    return {
      packet: { ...packet, headers, replyTo: REPLY_PREFIX + handle, correlationId: toUtf8(visibleId) },
      onSettled: () => (role === 'responder' ? this.#revoke(grant) : this.#keepForRelay(grant)),
    };
  }

  /**
   * Addresses a reply to its requester. Returns `undefined` if this client may no longer answer the request.
   *
   * @param packet The validated copy of `given`.
   */
  addressReply(given: Packet, packet: OutgoingPacket): OutgoingPacket | undefined {
    if (!given.channel.startsWith(REPLY_PREFIX)) {
      throw new ClientError('AUTH', 'A reply may go only to the "replyTo" of a request that this client was given.');
    }
    const grant = this.#byAddress.get(given.channel);
    if (!grant) {
      const text = 'The gateway dropped a reply to a request that its client no longer holds.';
      this.#context.extension.reporter.warn(`${text} Reply before the "ack", on the same connection.`, { dropped: 1 });
      return undefined;
    }
    const metadata = readReplyMetadata(given);
    if (isLastReply(grant.metadata, metadata) && this.#relayed.has(grant)) this.#revoke(grant);
    // Prefixing the handle keeps the client from impersonating another responder to the same request.
    const rewritten = metadata && JSON.stringify({ ...metadata, from: grant.handle + metadata.from });
    const headers = rewritten ? { ...packet.headers, [REPLY_HEADER]: rewritten } : packet.headers;
    return { ...packet, channel: grant.replyTo, correlationId: grant.correlationId, headers, retain: false };
  }

  /** Passes on the cancellations and credits for the requests that came through the client's consumers of `pattern`. */
  async openControl(pattern: string, receiver: ClientReceiver): Promise<Consumer> {
    const { extension, ended } = this.#context;
    const consumer = extension.consumeControl(pattern, (control) => this.#forwardControl(control, pattern, receiver));
    // Counted at once: after a reconnection, a relay's subscriber does not wait for this to open.
    this.#countControl(pattern, 1);
    await consumer.open(ended).catch((error) => {
      this.#countControl(pattern, -1);
      throw error;
    });
    const close = async (): Promise<void> => {
      this.#countControl(pattern, -1);
      void consumer.stop(false);
      await consumer.close();
    };
    return { stop: async () => {}, close };
  }

  #countControl(pattern: string, change: number): void {
    const count = (this.#controlConsumers.get(pattern) ?? 0) + change;
    if (count > 0) this.#controlConsumers.set(pattern, count);
    else this.#controlConsumers.delete(pattern);
  }

  #forwardControl(control: Control, pattern: string, receiver: ClientReceiver): void {
    if ('cancel' in control) this.#cancelled.add(control.id);
    for (const grant of this.#byRequest.get(control.id) ?? []) {
      const { handle: id, channel } = grant;
      if (grant.pattern !== pattern || ('to' in control && !control.to.startsWith(id))) continue;
      const translated = 'to' in control ? { ...control, id, to: control.to.slice(id.length) } : { ...control, id };
      receiver.deliver({ packet: redactForClient(controlPacket(channel, translated)) });
    }
  }

  #keepForRelay(grant: ReplyGrant): void {
    this.#relayed.add(grant);
    for (const oldest of this.#relayed) {
      if (this.#relayed.size <= this.#context.settings.maxRequests) break;
      this.#revoke(oldest);
    }
  }

  #revoke(grant: ReplyGrant): void {
    const { handle, metadata } = grant;
    this.#byAddress.delete(REPLY_PREFIX + handle);
    this.#relayed.delete(grant);
    if (!metadata) return;
    const grants = this.#byRequest.get(metadata.id);
    if (grants?.delete(grant) && grants.size === 0) this.#byRequest.delete(metadata.id);
  }
}
