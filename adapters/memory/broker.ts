import type { Consumer, ConsumerSpec, OutgoingPacket, Receiver } from '../../src/core/adapter/index.js';
import {
  Fifo,
  isInternal,
  Matcher,
  MessagingError,
  matches,
  noResponder,
  quote,
} from '../../src/core/adapter/index.js';
import { hasExpired, Queue, type StoredMessage } from './queue.js';

/** The limits of the log that `from: 'earliest'` replays. */
const LOG_MESSAGES = 10_000;
const LOG_BYTES = 32 * 1024 * 1024;

/** Routes messages to queues, and keeps groups, retained messages and a short log. */
export class Broker {
  readonly #routes = new Matcher<Queue>();
  readonly #groups = new Map<string, Queue>();
  readonly #retained = new Map<string, StoredMessage>();
  readonly #log = new Fifo<StoredMessage>();
  #logBytes = 0;
  #offset = 0;

  publish(packet: OutgoingPacket, maxQueued: number): void {
    const { channel, kind, ttl } = packet;
    const queues = this.#routes.match(channel);
    if (kind === 'request' && packet.confirm && queues.length === 0) throw noResponder(channel);
    const retainedFull = packet.retain && this.#retained.size >= maxQueued && !this.#retained.has(channel);
    if (retainedFull || queues.some((queue) => queue.size >= maxQueued)) {
      const text = `The memory broker already holds ${maxQueued} messages where the one for ${quote(channel)} would go.`;
      throw new MessagingError('OVERFLOW', `${text} Consume them, or raise "maxQueued".`);
    }
    const expiresAt = ttl === undefined ? undefined : Date.now() + ttl;
    const message: StoredMessage = { packet, offset: this.#offset++, expiresAt, redeliveries: 0 };
    for (const queue of queues) queue.push(message);
    if (packet.retain && packet.body.length > 0) this.#retained.set(channel, message);
    else if (packet.retain) this.#retained.delete(channel);
    if (kind === 'event' && !isInternal(channel)) this.#append(message);
  }

  declare(pattern: string, group: string): void {
    const name = groupName('subscriber', group, pattern);
    if (!this.#groups.has(name)) this.#groups.set(name, this.#bind(pattern, []));
  }

  consume(spec: ConsumerSpec, receiver: Receiver): Consumer {
    const { role, group, pattern } = spec;
    const name = group === undefined ? undefined : groupName(role, group, pattern);
    const queue = (name === undefined ? undefined : this.#groups.get(name)) ?? this.#bind(pattern, this.#backlog(spec));
    if (name !== undefined) this.#groups.set(name, queue);
    const member = queue.join(spec, receiver);

    /** Unbinds the queue if it is not durable and this is its last active member. Returns whether it did. */
    const unbindIfLast = (): boolean => {
      if (role === 'subscriber' && name !== undefined) return false;
      if (queue.members.some((other) => other !== member && !other.stopped)) return false;
      this.#routes.delete(pattern, queue);
      if (name !== undefined && this.#groups.get(name) === queue) this.#groups.delete(name);
      return true;
    };
    return {
      stop: async (drain) => {
        if (unbindIfLast() && drain) await queue.emptied();
        member.stopped = true;
      },
      close: async () => {
        unbindIfLast();
        queue.leave(member);
      },
    };
  }

  #bind(pattern: string, backlog: readonly StoredMessage[]): Queue {
    const queue = new Queue();
    for (const message of backlog) queue.push(message);
    this.#routes.add(pattern, queue);
    return queue;
  }

  /** What a new queue starts with. As in MQTT, a group gets no retained messages. */
  #backlog({ role, pattern, group, from, memo }: ConsumerSpec): StoredMessage[] {
    if (role !== 'subscriber' || (group !== undefined && from === 'latest')) return [];
    const resumeAt = from === 'earliest' ? ((memo.offset as number | undefined) ?? 0) : 0;
    const candidates = from === 'earliest' ? this.#log.toArray() : [...this.#retained.values()];
    return candidates.filter(
      (one) => one.offset >= resumeAt && !hasExpired(one) && matches(pattern, one.packet.channel),
    );
  }

  #append(message: StoredMessage): void {
    this.#log.push(message);
    this.#logBytes += message.packet.body.length;
    while (this.#log.size > LOG_MESSAGES || this.#logBytes > LOG_BYTES) {
      this.#logBytes -= (this.#log.shift() as StoredMessage).packet.body.length;
    }
  }
}

function groupName(role: ConsumerSpec['role'], group: string, pattern: string): string {
  return `${role}:${group}:${pattern}`;
}
