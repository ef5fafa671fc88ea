import type { Consumer, ConsumerSpec, OutgoingPacket, Packet } from '../../src/adapter/contract.js';
import { Feed, plainSpec } from '../../src/bus/feed.js';
import { randomId } from '../../src/bus/ids.js';
import { RecentIds } from '../../src/bus/recent-ids.js';
import {
  CONTROL_PREFIX,
  type Control,
  REPLY_HEADER,
  REPLY_PREFIX,
  REQUEST_HEADER,
  readControl,
  readReplyTerms,
  readRequestTerms,
} from '../../src/bus/request-protocol.js';
import { fromUtf8, toUtf8 } from '../../src/codecs/utf8.js';
import { Refusal } from '../refusal.js';
import { controlPacket, visible } from './disguise.js';
import type { ClientReceiver } from './grounds.js';
import type { SessionParts } from './parts.js';

/** A cancellation can overtake its request, which may be queued in the broker or behind `authorize`. */
const CANCELLATIONS_KEPT = 1000;

/** The right to answer one request, which a client has from its delivery until it settles it. */
interface Grant {
  /** Stands for the request's id and reply address before the client, and for the responder before the requester. */
  readonly handle: string;
  readonly request: Packet;
  readonly spec: ConsumerSpec;
  /** What the client's responder calls itself in its replies. */
  from?: string;
}

/** A packet as a client's consumer gets it, and what to do when the client has settled it. */
export interface Presented {
  readonly packet: Packet;
  revoke?(): void;
}

/** The requests that one client has been given to answer. It can reply to those, and to nothing else. */
export class Answers {
  readonly #parts: SessionParts;
  readonly #byAddress = new Map<string, Grant>();
  readonly #byRequest = new Map<string, Set<Grant>>();
  readonly #cancelled = new RecentIds(CANCELLATIONS_KEPT);

  constructor(parts: SessionParts) {
    this.#parts = parts;
  }

  /** Nothing, for a request that has been cancelled already. */
  present(request: Packet, spec: ConsumerSpec): Presented | undefined {
    if (request.replyTo === undefined) return { packet: visible(request) };
    const terms = readRequestTerms(request);
    if (terms && this.#cancelled.has(terms.id)) return undefined;

    const handle = randomId();
    const grant: Grant = { handle, request, spec };
    const replyTo = REPLY_PREFIX + handle;
    const grants = (terms && this.#byRequest.get(terms.id)) ?? new Set();
    this.#byAddress.set(replyTo, grant);
    if (terms) this.#byRequest.set(terms.id, grants.add(grant));

    const packet = visible(request);
    const ownTerms = terms && JSON.stringify({ id: handle, timeout: terms.timeout, window: terms.window });
    const headers = ownTerms ? { ...packet.headers, [REQUEST_HEADER]: ownTerms } : packet.headers;
    // An id that the requester chose is the application's data, and opens no door: replies go by the handle alone.
    const chosen = terms?.label ?? (request.correlationId && fromUtf8(request.correlationId));
    const correlationId = toUtf8(chosen === undefined || chosen === terms?.id ? handle : chosen);
    return {
      packet: { ...packet, headers, replyTo, correlationId },
      revoke: () => {
        this.#byAddress.delete(replyTo);
        if (terms && grants.delete(grant) && grants.size === 0) this.#byRequest.delete(terms.id);
      },
    };
  }

  /**
   * Addresses a reply to its requester. Nothing, if the request is no longer this client's to answer.
   *
   * @param packet What may go to the broker of the reply as it was `given`.
   */
  address(given: Packet, packet: OutgoingPacket): OutgoingPacket | undefined {
    if (!given.channel.startsWith(REPLY_PREFIX)) {
      throw new Refusal('AUTH', 'A reply may go only to the "replyTo" of a request that this client was given.');
    }
    const grant = this.#byAddress.get(given.channel);
    if (!grant) return undefined;
    const { handle, request, spec } = grant;
    const terms = readReplyTerms(given);
    grant.from = terms?.from;
    const ownTerms = terms && JSON.stringify({ ...terms, from: handle, broadcast: spec.group === undefined });
    const headers = ownTerms ? { ...packet.headers, [REPLY_HEADER]: ownTerms } : packet.headers;
    const { replyTo, correlationId } = request;
    return { ...packet, channel: replyTo as string, correlationId, headers, retain: false };
  }

  /** Passes on the cancellations and credits for the requests that the client's responders on `pattern` hold. */
  openControl(pattern: string, receiver: ClientReceiver): Promise<Consumer> {
    const name = CONTROL_PREFIX + pattern;
    const feed: Feed = new Feed(this.#parts.core, plainSpec('control', name), {
      deliver: (delivery) => {
        delivery.ack();
        const control = readControl(delivery.packet);
        if (control) this.#obey(control, pattern, receiver);
      },
      // The feed comes back by itself, and what is missed meanwhile only leaves a responder to its deadline.
      interrupted: () => {},
    });
    const close = (): Promise<void> => feed.stop(false).then(() => feed.close());
    return feed.open(this.#parts.ended).then(() => ({ stop: () => feed.stop(false), close }));
  }

  #obey(control: Control, pattern: string, receiver: ClientReceiver): void {
    if ('cancel' in control) this.#cancelled.add(control.id);
    for (const { handle, request, spec, from } of this.#byRequest.get(control.id) ?? []) {
      if (spec.pattern !== pattern || ('to' in control && control.to !== handle)) continue;
      const own = 'to' in control ? { ...control, id: handle, to: from ?? handle } : { ...control, id: handle };
      receiver.deliver({ packet: visible(controlPacket(request.channel, own, this.#parts.capabilities)) });
    }
  }
}
