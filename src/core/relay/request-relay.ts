import type { Packet } from '../adapter/contract.js';
import { JSON_TYPE } from '../codecs/content-type.js';
import { toUtf8 } from '../codecs/utf8.js';
import { hasCode, wrapError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { BusExtension, Control, PacketConsumer, PacketInput, ProxiedRequest } from '../extension.js';
import { contentOf, isControlUnavailable, readRequestMetadata } from '../extension.js';
import { idSource } from '../ids/random-id.js';

/** What a packet carries from one broker to another. A tombstone gets a body, for a broker that has no tombstones. */
export function forwardableFields(packet: Packet): ReturnType<typeof contentOf> {
  const content = contentOf(packet);
  return packet.tombstone ? { ...content, body: toUtf8('null'), contentType: JSON_TYPE } : content;
}

/** Carries one route's requests to the target, their replies back, and their cancellations and credits across. */
export class RequestRelay {
  readonly #source: BusExtension;
  readonly #target: BusExtension;
  readonly #control: PacketConsumer;
  readonly #nextId = idSource();
  /** The requests that may still get replies, oldest first, by the id that control messages use. */
  readonly #open = new Map<string, ProxiedRequest>();

  constructor(source: BusExtension, target: BusExtension, pattern: string) {
    this.#source = source;
    this.#target = target;
    this.#control = source.consumeControl(pattern, (control) => this.#forwardControl(control));
  }

  async open(): Promise<void> {
    await this.#control.open().catch((error) => {
      if (!isControlUnavailable(error)) throw error;
    });
  }

  /** Resolves when the target has the request, or has said that nobody there listens. */
  async forward(received: Packet, packet: PacketInput, signal: AbortSignal): Promise<void> {
    const target = this.#target;
    const metadata = readRequestMetadata(received);
    const correlationId = this.#nextId();
    const id = metadata?.id ?? correlationId;
    this.#end(id);
    // A third-party client may set a reply address on every message and never be answered.
    if (this.#open.size >= target.maxPending) this.#end(this.#open.keys().next().value as string);

    const end = (): unknown => this.#open.get(id) === request && this.#end(id);
    const ttl = metadata && target.capabilities.ttl ? Math.max(1, Math.ceil(metadata.timeout)) : undefined;
    const onReply = (reply: Packet, last: boolean): void => {
      if (last) end();
      this.#forwardReply(received, reply);
    };
    const options = {
      metadata,
      correlationId,
      signal,
      inbox: target.inbox(),
      unbounded: true,
      onReply,
      onTimeout: end,
    };
    const request: ProxiedRequest = target.proxyRequest({ ...packet, ttl }, options);
    this.#open.set(id, request);
    await request.send().catch((error) => {
      end();
      // The relay does not answer with these: the source, or another relay's target, may have a responder.
      if (!hasCode(error, 'NO_RESPONDER', 'TIMEOUT')) throw error;
    });
  }

  async close(): Promise<void> {
    for (const id of this.#open.keys()) this.#end(id);
    await this.#control.close();
  }

  #end(id: string): void {
    this.#open.get(id)?.end();
    this.#open.delete(id);
  }

  #forwardReply({ channel, replyTo, correlationId }: Packet, reply: Packet): void {
    const packet = { ...forwardableFields(reply), kind: 'reply', channel: replyTo as string, correlationId } as const;
    this.#source.sendPacket(packet).catch((cause) => {
      this.#source.reporter.report(wrapError(`A reply to the request on ${quote(channel)} was not relayed`, cause));
    });
  }

  #forwardControl(control: Control): void {
    const request = this.#open.get(control.id);
    if ('cancel' in control) this.#end(control.id);
    // If it is lost, the responder goes on, or waits, until the request's deadline.
    request?.control(control).catch(() => {});
  }
}
