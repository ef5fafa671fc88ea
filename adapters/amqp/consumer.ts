import type { Channel, ConsumeMessage } from 'amqplib';
import type { Consumer, ConsumerSpec, Receiver } from '../../src/core/adapter/index.js';
import { hasWildcard, quote, settlesWithin, sleep } from '../../src/core/adapter/index.js';
import { Acknowledgements } from './acknowledgements.js';
import { NOT_FOUND, replyCode, replyText } from './errors.js';
import { acquireLock } from './exclusive-lock.js';
import { redeliveriesOf, toPacket } from './message-mapping.js';
import type { Settings } from './options.js';
import { type Queue, tokenQueue } from './queues.js';
import { CLOSE_TIMEOUT, closeChannel, type Socket } from './socket.js';
import type { Topology } from './topology.js';

/** What the consumers of one connection share. */
export interface ConsumerDeps {
  readonly socket: Socket;
  readonly settings: Settings;
  readonly topology: Topology;
  sendToken(queue: string): Promise<void>;
}

const MAX_START_ATTEMPTS = 5;
const DRAIN_POLL = 20;
/** Half of the 32 commands that a channel passes to a quorum queue without waiting. */
const SAFE_UNCOMMITTED = 16;

/** Takes the messages of one queue, on a channel of its own. */
export class QueueConsumer implements Consumer {
  readonly #deps: ConsumerDeps;
  readonly #queue: Queue;
  readonly #spec: ConsumerSpec;
  readonly #receiver: Receiver;
  readonly #channel: Channel;
  readonly #acknowledgements: Acknowledgements;
  readonly #directChannel: string | undefined;
  readonly #autoDelete: boolean;
  #state: 'starting' | 'running' | 'stopped' | 'closed' = 'starting';
  #failure: unknown;
  #tag: string | undefined;
  #received = 0;
  /** How many acknowledgements preceded `basic.cancel`. The queue answers that only after it has processed them. */
  #committed = 0;

  static async start(deps: ConsumerDeps, queue: Queue, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    for (let attempt = 1; ; attempt++) {
      let consumer: QueueConsumer | undefined;
      try {
        const shared = spec.role === 'subscriber' && !spec.exclusive;
        const asDeclared = await deps.topology.ensureQueue(queue, shared);
        consumer = new QueueConsumer(deps, queue, spec, receiver, await deps.socket.openChannel());
        await consumer.#start(spec.exclusive && !asDeclared);
        return consumer;
      } catch (cause) {
        void consumer?.close();
        // The last responder to leave deletes the queue, perhaps just after we have declared it.
        if (replyCode(cause) === NOT_FOUND && queue.declaration && attempt < MAX_START_ATTEMPTS) continue;
        throw deps.socket.toError(`the subscription to ${quote(spec.pattern)}`, cause);
      }
    }
  }

  private constructor(deps: ConsumerDeps, queue: Queue, spec: ConsumerSpec, receiver: Receiver, channel: Channel) {
    this.#deps = deps;
    this.#queue = queue;
    this.#spec = spec;
    this.#receiver = receiver;
    this.#channel = channel;
    this.#acknowledgements = new Acknowledgements(deps.socket, channel);
    this.#directChannel = hasWildcard(spec.pattern) ? undefined : spec.pattern;
    this.#autoDelete = queue.declaration?.autoDelete === true;
    channel.on('error', (error) => this.#lose(error));
  }

  async stop(drain: boolean): Promise<void> {
    const last = this.#autoDelete && (await this.#isLast(drain));
    // An exclusive member does not cancel, which would start the next one while its own handlers still run.
    // Messages that arrive from now on are requeued when the channel closes.
    if (this.#tag !== undefined && !(this.#spec.exclusive && this.#spec.acknowledge)) {
      const { written } = this.#acknowledgements;
      await this.#channel.cancel(this.#tag);
      this.#committed = written;
    }
    if (this.#state === 'running') this.#state = 'stopped';
    if (this.#autoDelete) await this.#awaitDeletion(last);
  }

  async close(): Promise<void> {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#acknowledgements.flush();
    this.#acknowledgements.end();
    await settlesWithin(this.#awaitAcksCommitted(), CLOSE_TIMEOUT);
    await settlesWithin(closeChannel(this.#channel), CLOSE_TIMEOUT);
  }

  /**
   * While a quorum queue is behind, the broker holds acknowledgements back, and drops them if the channel closes.
   * `basic.consume` waits for the queue to catch up. What that extra consumer receives is requeued at the close.
   */
  async #awaitAcksCommitted(): Promise<void> {
    if (this.#failure || this.#autoDelete || !this.#spec.acknowledge) return;
    if (this.#tag === undefined || this.#acknowledgements.written - this.#committed <= SAFE_UNCOMMITTED) return;
    await this.#channel.prefetch(1);
    await this.#channel.consume(this.#queue.name, () => {});
  }

  async #start(needsLock: boolean): Promise<void> {
    // An auto-delete queue is deleted only once it has had a consumer. Bind it last, or it could fill up for ever.
    if (!this.#autoDelete) await this.#bind();
    await (needsLock ? this.#consumeUnderLock() : this.#consume());
    if (this.#autoDelete) await this.#bind();
    if (this.#failure) throw this.#failure;
    this.#state = 'running';
  }

  #bind(): Promise<void> {
    return this.#deps.topology.bind(this.#channel, this.#queue);
  }

  async #consume(): Promise<void> {
    await this.#channel.prefetch(this.#spec.prefetch);
    // Never with `noAck`: the broker would then ignore the prefetch.
    this.#tag = (await this.#channel.consume(this.#queue.name, (message) => this.#receive(message))).consumerTag;
  }

  async #consumeUnderLock(): Promise<void> {
    const { settings, topology, sendToken } = this.#deps;
    const tokens = tokenQueue(settings, this.#queue.name);
    const lost = (cause: unknown): void => this.#lose(cause);
    await this.#channel.checkQueue(this.#queue.name);
    await topology.ensureQueue(tokens);
    await acquireLock({
      channel: this.#channel,
      acknowledgements: this.#acknowledgements,
      queue: tokens.name,
      sendToken: () => sendToken(tokens.name),
      onAcquired: () => void (this.#state === 'stopped' || this.#consume().catch(lost)),
      lost,
    });
  }

  #receive(message: ConsumeMessage | null): void {
    if (!message) {
      this.#lose(new Error(`the broker cancelled it, as it does when its queue ${quote(this.#queue.name)} is deleted`));
      return;
    }
    const acknowledgements = this.#acknowledgements;
    acknowledgements.track(message);
    this.#received++;
    if (this.#state === 'stopped' || this.#state === 'closed') return;
    const ack = (): void => acknowledgements.ack(message);
    const { acknowledge } = this.#spec;
    // With at-most-once delivery, skip a message that may have been handled before.
    if (!acknowledge && message.fields.redelivered) {
      ack();
      return;
    }
    this.#receiver.deliver({
      packet: toPacket(message, this.#directChannel),
      redeliveries: redeliveriesOf(message),
      native: message,
      ack,
      requeue: acknowledge ? () => acknowledgements.requeue(message) : undefined,
    });
  }

  /** Whether the queue has no other consumer. If so, `drain` first consumes the backlog, which would be lost. */
  async #isLast(drain: boolean): Promise<boolean> {
    let target: number | undefined;
    for (;;) {
      const { messageCount, consumerCount } = await this.#channel.checkQueue(this.#queue.name);
      target ??= this.#received + messageCount;
      if (consumerCount > 1) return false;
      if (!drain || messageCount === 0 || this.#received >= target) return true;
      await sleep(DRAIN_POLL);
    }
  }

  /**
   * The broker confirms a cancellation before the queue has deleted itself, and a request routed to it meanwhile would
   * get no `NO_RESPONDER`. Both `deleteQueue` and `checkQueue` wait for the deletion. Use the one that is expected to
   * succeed, since the broker logs a failure as an error.
   */
  async #awaitDeletion(expected: boolean): Promise<void> {
    const { name } = this.#queue;
    const probe = (channel: Channel) =>
      expected ? channel.deleteQueue(name, { ifUnused: true }) : channel.checkQueue(name);
    await this.#deps.socket.withChannel<unknown>(probe).catch(() => {});
  }

  #lose(cause: unknown): void {
    if (this.#state === 'closed' || !this.#deps.socket.live) return;
    this.#failure ??= cause;
    if (this.#state === 'starting') return;
    // Deferred, because amqplib is still processing the frame that reported the loss.
    queueMicrotask(() => {
      if (this.#state === 'closed') return;
      void this.close();
      this.#receiver.lost(replyCode(cause) === undefined ? cause : new Error(replyText(cause), { cause }));
    });
  }
}
