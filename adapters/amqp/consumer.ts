import type { Channel, ConsumeMessage, Message, Replies } from 'amqplib';
import type { Consumer, ConsumerSpec, Receiver } from '../../src/core/adapter/index.js';
import { hasWildcard, isInternal, quote, settlesWithin, sleep } from '../../src/core/adapter/index.js';
import { Mutex } from '../../src/core/async/mutex.js';
import { Acknowledgements } from './acknowledgements.js';
import { EarlyAcks } from './early-acks.js';
import { isConsumerTimeout, NOT_FOUND, replyCode, toConsumerLoss } from './errors.js';
import { acquireLock } from './exclusive-lock.js';
import type { Settings } from './options.js';
import { type ReadyQueue, type SetupDeps, setUpQueue } from './queue-setup.js';
import { type Queue, tokenQueue } from './queues.js';
import { redeliveriesOf, toPacket } from './received.js';
import { CLOSE_TIMEOUT, closeChannel } from './socket.js';

/** What the consumers of one connection share. */
export interface ConsumerDeps extends SetupDeps {
  readonly settings: Settings;
  sendToken(queue: string): Promise<void>;
}

const MAX_START_ATTEMPTS = 5;
const DRAIN_POLL = 20;
/** Half of the 32 commands that a channel passes to a quorum queue without waiting. */
const SAFE_UNCOMMITTED = 16;

/** Takes the messages of one queue, on a channel of its own. */
export class QueueConsumer implements Consumer {
  readonly #deps: ConsumerDeps;
  readonly #queue: ReadyQueue;
  readonly #spec: ConsumerSpec;
  readonly #receiver: Receiver;
  readonly #channel: Channel;
  readonly #acknowledgements: Acknowledgements;
  readonly #directChannel: string | undefined;
  readonly #autoDelete: boolean;
  readonly #earlyAcks: EarlyAcks | undefined;
  /** Held while the broker's consumer is replaced, during which the queue counts this subscription twice. */
  readonly #replacing = new Mutex();
  #state: 'starting' | 'running' | 'stopped' | 'closed' = 'starting';
  #failure: unknown;
  #tag: string | undefined;
  #cancelled = false;
  #received = 0;
  /** How many acknowledgements preceded `basic.cancel`. The queue answers that only after it has processed them. */
  #committed = 0;

  static async start(deps: ConsumerDeps, queue: Queue, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    for (let attempt = 1; ; attempt++) {
      let consumer: QueueConsumer | undefined;
      try {
        const ready = await setUpQueue(deps, queue, spec);
        consumer = new QueueConsumer(deps, ready, spec, receiver, await deps.socket.openChannel());
        await consumer.#start(spec.exclusive && !ready.asDeclared);
        return consumer;
      } catch (cause) {
        void consumer?.close();
        // The last responder to leave deletes the queue, perhaps just after we have declared it.
        if (replyCode(cause) === NOT_FOUND && queue.declaration && attempt < MAX_START_ATTEMPTS) continue;
        throw deps.socket.toError(`the subscription to ${quote(spec.pattern)}`, cause);
      }
    }
  }

  private constructor(deps: ConsumerDeps, queue: ReadyQueue, spec: ConsumerSpec, receiver: Receiver, channel: Channel) {
    this.#deps = deps;
    this.#queue = queue;
    this.#spec = spec;
    this.#receiver = receiver;
    this.#channel = channel;
    this.#acknowledgements = new Acknowledgements(deps.socket, channel);
    this.#directChannel = hasWildcard(spec.pattern) ? undefined : spec.pattern;
    this.#autoDelete = queue.declaration?.autoDelete === true;
    channel.on('error', (error) => this.#lose(error));
    const mayWait = spec.role === 'subscriber' || spec.role === 'responder';
    // Not on the responders' shared queue, where another may join and take over an unacknowledged request.
    if (!mayWait || !this.#isPrivate || !queue.asDeclared) return;
    this.#earlyAcks = new EarlyAcks({
      prefetch: spec.prefetch,
      acknowledgements: this.#acknowledgements,
      deliver: (message) => this.#deliver(message),
      resize: (room) => this.#replacing.run(() => this.#replace(room)),
      lost: (cause) => this.#lose(cause),
    });
    channel.on('close', () => this.#earlyAcks?.end());
  }

  async stop(drain: boolean): Promise<void> {
    const last = this.#autoDelete && (await this.#isLast(drain).catch((cause) => this.#drainFailed(drain, cause)));
    this.#earlyAcks?.stop();
    // An exclusive member does not cancel, which would start the next one while its own handlers still run.
    // Messages that arrive from now on are requeued when the channel closes.
    if (this.#tag !== undefined && !(this.#spec.exclusive && this.#spec.acknowledge)) {
      const { written } = this.#acknowledgements;
      this.#cancelled = true;
      await this.#replacing.run(() => this.#channel.cancel(this.#tag as string));
      this.#committed = written;
    }
    if (this.#state === 'running') this.#state = 'stopped';
    if (!drain) this.#earlyAcks?.end();
    if (this.#autoDelete) await this.#awaitDeletion(last);
    while (this.#earlyAcks?.waiting) await sleep(DRAIN_POLL);
  }

  async close(): Promise<void> {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#earlyAcks?.end();
    this.#acknowledgements.flush();
    this.#acknowledgements.end();
    await settlesWithin(this.#awaitAcksCommitted(), CLOSE_TIMEOUT);
    await settlesWithin(closeChannel(this.#channel), CLOSE_TIMEOUT);
  }

  get #isPrivate(): boolean {
    return this.#queue.declaration?.exclusive === true;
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
    if (this.#isPrivate && this.#spec.memo.started) this.#warnOfLostQueue();
    this.#spec.memo.started = true;
  }

  #drainFailed(drain: boolean, cause: unknown): never {
    if (drain && (this.#failure || !this.#deps.socket.live)) this.#warnOfLostQueue();
    throw cause;
  }

  /** The broker does not say how many messages it deleted with the queue. A requester learns of the loss by itself. */
  #warnOfLostQueue(): void {
    const { role, pattern } = this.#spec;
    if (role !== 'subscriber' || isInternal(pattern)) return;
    const text = `The subscription to ${quote(pattern)} lost its queue, with the messages that waited there or came meanwhile.`;
    this.#deps.context.warn?.(`${text} Use a group, so that the broker keeps them.`, { key: 'amqp private queue' });
  }

  #bind(): Promise<void> {
    return this.#deps.topology.bind(this.#channel, this.#queue);
  }

  async #consume(room = this.#spec.prefetch): Promise<void> {
    await this.#channel.prefetch(Math.max(1, room));
    // Never with `noAck`: the broker would then ignore the prefetch.
    this.#tag = (await this.#channel.consume(this.#queue.name, (one) => this.#receive(one))).consumerTag;
  }

  /** A consumer's prefetch cannot be changed. The new one starts first, since the queue goes with its last consumer. */
  async #replace(room: number): Promise<string | undefined> {
    const previous = this.#tag;
    if (this.#cancelled || previous === undefined) return undefined;
    await this.#consume(room);
    await this.#channel.cancel(previous);
    return this.#tag;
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
    this.#acknowledgements.track(message);
    this.#received++;
    if (this.#state === 'stopped' || this.#state === 'closed') return;
    if (this.#earlyAcks) this.#earlyAcks.receive(message);
    else if (this.#spec.acknowledge || !message.fields.redelivered) this.#deliver(message);
    else this.#skip(message);
  }

  #deliver(message: Message, redeliveries = redeliveriesOf(message, this.#queue.type !== 'classic')): void {
    this.#receiver.deliver({
      packet: toPacket(message, this.#directChannel, this.#deps.context),
      redeliveries,
      native: message,
      ack: () => this.#settled(this.#acknowledgements.ack(message)),
      reject: () => this.#settled(this.#acknowledgements.reject(message)),
      requeue: this.#spec.acknowledge ? () => this.#requeue(message, redeliveries) : undefined,
    });
  }

  #requeue(message: Message, redeliveries: number): void {
    const atBroker = this.#acknowledgements.requeue(message);
    const running = this.#state === 'running' && this.#deps.socket.live;
    // The broker no longer has a message that was acknowledged early.
    if (!atBroker && this.#earlyAcks && running) this.#deliver(message, redeliveries + 1);
    else this.#settled(atBroker);
  }

  #settled(atBroker: boolean): void {
    this.#earlyAcks?.settled(!atBroker);
  }

  /** With at-most-once delivery, a message that was delivered before may have been handled, or may only have waited. */
  #skip(message: Message): void {
    this.#acknowledgements.ack(message);
    const text = `The 'at-most-once' subscription to ${quote(this.#spec.pattern)} skipped a message that the broker had delivered before`;
    const cure = `Use delivery: 'at-least-once' to get such messages, or a lower "prefetch" to lose fewer.`;
    this.#deps.context.warn?.(`${text}, and that may not have been handled. ${cure}`, { dropped: 1 });
  }

  #counts(): Promise<Replies.AssertQueue> {
    return this.#replacing.run(() => this.#channel.checkQueue(this.#queue.name));
  }

  /** Whether the queue has no other consumer. If so, `drain` first consumes the backlog, which would be lost. */
  async #isLast(drain: boolean): Promise<boolean> {
    let target: number | undefined;
    for (;;) {
      const { messageCount, consumerCount } = await this.#counts();
      const received = this.#received - (this.#earlyAcks?.requeued ?? 0);
      // Neither count has the messages that are on their way, of which there are at most `prefetch`.
      target ??= received + messageCount + this.#spec.prefetch;
      if (consumerCount > 1) return false;
      if (!drain || messageCount === 0 || received >= target) return true;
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
    const unsettled = this.#acknowledgements.unsettled;
    // Deferred, because amqplib is still processing the frame that reported the loss.
    queueMicrotask(() => {
      if (this.#state === 'closed') return;
      void this.close();
      if (isConsumerTimeout(cause)) this.#warnOfRepeats(unsettled);
      this.#receiver.lost(toConsumerLoss(cause));
    });
  }

  /** Only for a group does the core give up the deliveries that the broker has taken back. */
  #warnOfRepeats(replayed: number): void {
    const { role, group, pattern, acknowledge } = this.#spec;
    if (this.#isPrivate || !acknowledge || (role === 'subscriber' && group !== undefined)) return;
    const text = `${replayed} message(s) for ${quote(pattern)} outlasted the broker's consumer_timeout, and may be handled twice.`;
    this.#deps.context.warn?.(`${text} Raise it, or handle more at once.`, { key: 'amqp consumer_timeout', replayed });
  }
}
