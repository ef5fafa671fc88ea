import {
  type ConsumerSpec,
  type Deferred,
  deferred,
  Fifo,
  type Packet,
  type Receiver,
  Roster,
} from '../../src/core/adapter/index.js';
import { copyOf } from '../shared/buffers.js';
import { soon } from './turns.js';

/** A message as the broker holds it. */
export interface Stored {
  readonly packet: Packet;
  /** Its place among all the broker's messages. */
  readonly offset: number;
  readonly expiresAt: number | undefined;
  readonly redeliveries: number;
}

export function hasExpired({ expiresAt }: Stored): boolean {
  return expiresAt !== undefined && expiresAt <= Date.now();
}

export interface Member {
  readonly spec: ConsumerSpec;
  readonly receiver: Receiver;
  /** By offset. */
  readonly unsettled: Roster<number, Stored>;
  stopped: boolean;
}

/** The messages of one subscription or group, dealt to its members in turn. */
export class Queue {
  readonly members: Member[] = [];
  readonly #fresh = new Fifo<Stored>();
  /** Those handed back, latest first. They go out again before any fresh one. */
  readonly #returned: Stored[] = [];
  #turn = 0;
  #scheduled = false;
  #emptied: Deferred<void> | undefined;

  get size(): number {
    return this.#fresh.size + this.#returned.length;
  }

  push(message: Stored): void {
    this.#fresh.push(message);
    this.#schedule();
  }

  join(spec: ConsumerSpec, receiver: Receiver): Member {
    const member: Member = { spec, receiver, unsettled: new Roster(), stopped: false };
    this.members.push(member);
    this.#deal();
    return member;
  }

  leave(member: Member): void {
    this.members.splice(this.members.indexOf(member), 1);
    const unsettled = member.unsettled.clear();
    if (member.spec.acknowledge) this.#takeBack(unsettled);
    this.#schedule();
  }

  /** Resolves when nothing is left to deal, or nobody to deal it to. */
  emptied(): Promise<void> {
    this.#emptied ??= deferred();
    this.#schedule();
    return this.#emptied.promise;
  }

  #takeBack(messages: readonly Stored[]): void {
    for (const message of messages) this.#returned.push({ ...message, redeliveries: message.redeliveries + 1 });
    this.#returned.sort((a, b) => b.offset - a.offset);
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    soon().then(() => {
      this.#scheduled = false;
      this.#deal();
    });
  }

  #deal(): void {
    // Only those here now: a handler that publishes to its own channel must not keep this loop going for ever.
    for (let left = this.size; left > 0 && this.size > 0; left--) {
      const member = this.#nextMember();
      if (!member) break;
      const message = (this.#returned.pop() ?? this.#fresh.shift()) as Stored;
      if (!hasExpired(message)) this.#hand(member, message);
    }
    if (this.size === 0 || this.members.length === 0) this.#emptied?.resolve();
  }

  #nextMember(): Member | undefined {
    const { members } = this;
    // The oldest member stays the active one until it has left, so that its successor starts with what it gave back.
    const candidates = members.some(({ spec }) => spec.exclusive) ? 1 : members.length;
    for (let tried = 0; tried < candidates; tried++) {
      const member = members[(this.#turn + tried) % candidates] as Member;
      if (member.stopped || member.unsettled.size >= member.spec.prefetch) continue;
      this.#turn = (this.#turn + tried + 1) % candidates;
      return member;
    }
    return undefined;
  }

  #hand(member: Member, message: Stored): void {
    const settle = (requeue: boolean): void => {
      // A message that was handed back may be here again, under the same offset.
      if (member.unsettled.get(message.offset) !== message) return;
      member.unsettled.delete(message.offset);
      if (requeue) this.#takeBack([message]);
      if (this.size > 0) this.#schedule();
    };
    const { channel, body, contentType, headers, key, keyBytes, id, correlationId, replyTo, tombstone } =
      message.packet;
    member.unsettled.set(message.offset, message);
    member.spec.memo.offset = Math.max(message.offset + 1, (member.spec.memo.offset as number | undefined) ?? 0);
    member.receiver.deliver({
      // Its own bytes, as from a socket: what one handler does to them must not reach another.
      packet: {
        channel,
        body: copyOf(body),
        contentType,
        headers,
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
