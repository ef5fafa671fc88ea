import type { ConsumerSpec, Deferred, Packet, Receiver } from '../../src/core/adapter/index.js';
import { deferred, Fifo, Roster } from '../../src/core/adapter/index.js';
import { copyOf } from '../shared/buffers.js';
import { coalesce } from '../shared/coalesce.js';
import { yieldBriefly } from './yield.js';

/** A message as the broker holds it. */
export interface StoredMessage {
  readonly packet: Packet;
  /** Its position among all the broker's messages. */
  readonly offset: number;
  readonly expiresAt: number | undefined;
  readonly redeliveries: number;
}

export function hasExpired({ expiresAt }: StoredMessage): boolean {
  return expiresAt !== undefined && expiresAt <= Date.now();
}

export interface Member {
  readonly spec: ConsumerSpec;
  readonly receiver: Receiver;
  /** By offset. */
  readonly unsettled: Roster<number, StoredMessage>;
  stopped: boolean;
}

/** The messages of one subscription or group, assigned to its members round-robin. */
export class Queue {
  readonly members: Member[] = [];
  readonly #undelivered = new Fifo<StoredMessage>();
  /** Requeued messages, highest offset first. They are delivered again before any new message. */
  readonly #requeued: StoredMessage[] = [];
  readonly #schedule = coalesce(
    () => this.#dispatch(),
    (run) => yieldBriefly().then(run),
  );
  #nextIndex = 0;
  #emptied: Deferred<void> | undefined;

  get size(): number {
    return this.#undelivered.size + this.#requeued.length;
  }

  push(message: StoredMessage): void {
    this.#undelivered.push(message);
    this.#schedule();
  }

  join(spec: ConsumerSpec, receiver: Receiver): Member {
    const member: Member = { spec, receiver, unsettled: new Roster(), stopped: false };
    this.members.push(member);
    this.#dispatch();
    return member;
  }

  leave(member: Member): void {
    this.members.splice(this.members.indexOf(member), 1);
    const unsettled = member.unsettled.clear();
    if (member.spec.acknowledge) this.#requeue(unsettled);
    this.#schedule();
  }

  /** Resolves when the queue is empty or has no members. */
  emptied(): Promise<void> {
    this.#emptied ??= deferred();
    this.#schedule();
    return this.#emptied.promise;
  }

  #requeue(messages: readonly StoredMessage[]): void {
    for (const message of messages) this.#requeued.push({ ...message, redeliveries: message.redeliveries + 1 });
    this.#requeued.sort((a, b) => b.offset - a.offset);
  }

  #dispatch(): void {
    // Stop after the messages queued now, or a handler that publishes to its own channel would loop for ever.
    for (let left = this.size; left > 0 && this.size > 0; left--) {
      const member = this.#nextMember();
      if (!member) break;
      const message = (this.#requeued.pop() ?? this.#undelivered.shift()) as StoredMessage;
      if (!hasExpired(message)) this.#deliver(member, message);
    }
    if (this.size === 0 || this.members.length === 0) this.#emptied?.resolve();
  }

  #nextMember(): Member | undefined {
    const { members } = this;
    // With `exclusive`, the oldest member stays active until it leaves, so the next starts with its requeued messages.
    const candidates = members.some(({ spec }) => spec.exclusive) ? 1 : members.length;
    for (let tried = 0; tried < candidates; tried++) {
      const member = members[(this.#nextIndex + tried) % candidates] as Member;
      if (member.stopped || member.unsettled.size >= member.spec.prefetch) continue;
      this.#nextIndex = (this.#nextIndex + tried + 1) % candidates;
      return member;
    }
    return undefined;
  }

  #deliver(member: Member, message: StoredMessage): void {
    const settle = (requeue: boolean): void => {
      // Ignore a stale call: a requeued message may have been delivered to this member again, under the same offset.
      if (member.unsettled.get(message.offset) !== message) return;
      member.unsettled.delete(message.offset);
      if (requeue) this.#requeue([message]);
      if (this.size > 0) this.#schedule();
    };
    const { channel, contentType, headers, headerValues, key, keyBytes, id, correlationId, replyTo, tombstone } =
      message.packet;
    // Copied, so that a handler which changes the bytes cannot affect another subscriber.
    const body = copyOf(message.packet.body);
    member.unsettled.set(message.offset, message);
    member.spec.memo.offset = Math.max(message.offset + 1, (member.spec.memo.offset as number | undefined) ?? 0);
    member.receiver.deliver({
      packet: {
        channel,
        body,
        contentType,
        headers,
        headerValues,
        key,
        keyBytes,
        id,
        correlationId,
        replyTo,
        tombstone,
      },
      redeliveries: message.redeliveries,
      ack: () => settle(false),
      requeue: () => settle(true),
    });
  }
}
