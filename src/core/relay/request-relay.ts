import type { Packet } from '../adapter/contract.js';
import { hasCode, wrapError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import type { BusExtension, Control, PacketConsumer, PacketInput, ProxiedRequest } from '../extension.js';
import { isControlUnavailable, readRequestMetadata } from '../extension.js';
import { idSource } from '../ids/random-id.js';
import { contentFor } from './copies.js';

/** Carries one route's requests to the target, their replies back, and their cancellations and credits across. */
export class RequestRelay {
  readonly #source: BusExtension;
  readonly #target: BusExtension;
  readonly #pattern: string;
  readonly #control: PacketConsumer;
  readonly #nextId = idSource();
  /** The requests that may still get replies, oldest first, by the id that control messages use. */
  readonly #open = new Map<string, ProxiedRequest>();

  constructor(source: BusExtension, target: BusExtension, pattern: string) {
    this.#source = source;
    this.#target = target;
    this.#pattern = pattern;
    this.#control = source.consumeControl(pattern, (control) => this.#forwardControl(control));
  }

  async open(): Promise<void> {
    await this.#control.open().catch((error) => {
      if (!isControlUnavailable(error)) throw error;
    });
  }

  /** Resolves to true when the target has the request, and to false if nobody there listens or it has expired. */
  async forward(received: Packet, packet: PacketInput, signal: AbortSignal): Promise<boolean> {
    const target = this.#target;
    const metadata = readRequestMetadata(received);
    const correlationId = this.#nextId();
    const id = metadata?.id ?? correlationId;
    this.#end(id);
    // A third-party client may set a reply address on every message and never be answered.
    if (this.#open.size >= target.maxPending) this.#endOldest();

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
    try {
      await request.send();
      return true;
    } catch (error) {
      end();
      // The relay does not answer with these: the source, or another relay's target, may have a responder.
      if (!hasCode(error, 'NO_RESPONDER', 'TIMEOUT')) throw error;
      const text = `The relay from ${quote(this.#pattern)} skipped a request. ${error.message}`;
      this.#source.reporter.warn(text, { key: `relay ${error.code} ${this.#pattern}` });
      return false;
    }
  }

  async close(): Promise<void> {
    for (const id of this.#open.keys()) this.#end(id);
    await this.#control.close();
  }

  #end(id: string): void {
    this.#open.get(id)?.end();
    this.#open.delete(id);
  }

  #endOldest(): void {
    this.#end(this.#open.keys().next().value as string);
    const text = `The relay from ${quote(this.#pattern)} has too many unanswered requests, and drops replies to the oldest.`;
    this.#source.reporter.warn(`${text} Raise "maxPending" on its target.`);
  }

  #forwardReply({ channel, replyTo, correlationId }: Packet, reply: Packet): void {
    const content = contentFor(reply, this.#target, this.#source);
    const packet = { ...content, kind: 'reply', channel: replyTo as string, correlationId } as const;
    this.#source.sendPacket(packet).catch((cause) => {
      const error = wrapError(`A reply to the request on ${quote(channel)} was not relayed`, cause);
      this.#source.reporter.report(error, { key: `relay reply ${this.#pattern}`, dropped: 1 });
    });
  }

  #forwardControl(control: Control): void {
    const request = this.#open.get(control.id);
    if ('cancel' in control) this.#end(control.id);
    // If it is lost, the responder goes on, or waits, until the request's deadline.
    request?.control(control).catch(() => {});
  }
}
