import type { Channel, ConsumeMessage } from 'amqplib';
import {
  type Consumer,
  type ConsumerSpec,
  hasWildcard,
  quote,
  type Receiver,
  settlesWithin,
  sleep,
} from '../../src/core/adapter/index.js';
import { Acknowledgements } from './acknowledgements.js';
import { NOT_FOUND, replyCode, replyText } from './failures.js';
import type { Settings } from './options.js';
import { type Queue, turnQueue } from './queues.js';
import { closeChannel, GOODBYE_TIMEOUT, type Socket } from './socket.js';
import type { Topology } from './topology.js';
import { awaitTurn } from './turn.js';
import { redeliveriesOf, toPacket } from './wire.js';

/** What the consumers of one connection share. */
export interface ConsumerHost {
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
  readonly #host: ConsumerHost;
  readonly #queue: Queue;
  readonly #spec: ConsumerSpec;
  readonly #receiver: Receiver;
  readonly #channel: Channel;
  readonly #acknowledgements: Acknowledgements;
  readonly #directChannel: string | undefined;
  #state: 'starting' | 'running' | 'stopped' | 'closed' = 'starting';
  #failure: unknown;
  #tag: string | undefined;
  #received = 0;
  /** The acknowledgements written before the cancellation, which the queue answers only when it has them. */
  #committed = 0;

  static async start(host: ConsumerHost, queue: Queue, spec: ConsumerSpec, receiver: Receiver): Promise<Consumer> {
    for (let attempt = 1; ; attempt++) {
      let consumer: QueueConsumer | undefined;
      try {
        const shared = spec.role === 'subscriber' && !spec.exclusive;
        const asDeclared = await host.topology.ensureQueue(queue, shared);
        consumer = new QueueConsumer(host, queue, spec, receiver, await host.socket.channel());
        await consumer.#start(spec.exclusive && !asDeclared);
        return consumer;
      } catch (cause) {
        void consumer?.close();
        // The last responder to leave deletes the queue, perhaps just after we have declared it.
        if (replyCode(cause) === NOT_FOUND && queue.declaration && attempt < MAX_START_ATTEMPTS) continue;
        throw host.socket.failure(`the subscription to ${quote(spec.pattern)}`, cause);
      }
    }
  }

  private constructor(host: ConsumerHost, queue: Queue, spec: ConsumerSpec, receiver: Receiver, channel: Channel) {
    this.#host = host;
    this.#queue = queue;
    this.#spec = spec;
    this.#receiver = receiver;
    this.#channel = channel;
    this.#acknowledgements = new Acknowledgements(host.socket, channel);
    this.#directChannel = hasWildcard(spec.pattern) ? undefined : spec.pattern;
    channel.on('error', (error) => this.#lose(error));
  }

  async stop(drain: boolean): Promise<void> {
    const transient = this.#queue.declaration?.autoDelete;
    const last = transient && (await this.#isLast(drain));
    // Cancelling would start the next member while this one's handlers still run. What comes meanwhile goes back.
    if (this.#tag !== undefined && !(this.#spec.exclusive && this.#spec.acknowledge)) {
      const { written } = this.#acknowledgements;
      await this.#channel.cancel(this.#tag);
      this.#committed = written;
    }
    if (this.#state === 'running') this.#state = 'stopped';
    if (transient) await this.#awaitDeletion(last === true);
  }

  async close(): Promise<void> {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#acknowledgements.flush();
    this.#acknowledgements.end();
    await settlesWithin(this.#commit(), GOODBYE_TIMEOUT);
    await settlesWithin(closeChannel(this.#channel), GOODBYE_TIMEOUT);
  }

  /**
   * While a quorum queue is behind, the broker holds acknowledgements back, and drops them if the channel closes.
   * Starting a consumer is a call that waits for the queue to catch up. Whatever it is given goes back.
   */
  async #commit(): Promise<void> {
    if (this.#failure || this.#queue.declaration?.autoDelete || !this.#spec.acknowledge) return;
    if (this.#tag === undefined || this.#acknowledgements.written - this.#committed <= SAFE_UNCOMMITTED) return;
    await this.#channel.prefetch(1);
    await this.#channel.consume(this.#queue.name, () => {});
  }

  async #start(takesTurns: boolean): Promise<void> {
    // A queue that deletes itself does so only once it has had a consumer, so it must collect nothing before that.
    const transient = this.#queue.declaration?.autoDelete;
    if (!transient) await this.#bind();
    await (takesTurns ? this.#queueUp() : this.#consume());
    if (transient) await this.#bind();
    if (this.#failure) throw this.#failure;
    this.#state = 'running';
  }

  #bind(): Promise<void> {
    return this.#host.topology.bind(this.#channel, this.#queue);
  }

  async #consume(): Promise<void> {
    await this.#channel.prefetch(this.#spec.prefetch);
    // Never without acknowledgements: the broker would then ignore the prefetch.
    this.#tag = (await this.#channel.consume(this.#queue.name, (message) => this.#receive(message))).consumerTag;
  }

  async #queueUp(): Promise<void> {
    const { settings, topology, sendToken } = this.#host;
    const turns = turnQueue(settings, this.#queue.name);
    const lost = (cause: unknown): void => this.#lose(cause);
    await this.#channel.checkQueue(this.#queue.name);
    await topology.ensureQueue(turns);
    await awaitTurn({
      channel: this.#channel,
      acknowledgements: this.#acknowledgements,
      queue: turns.name,
      sendToken: () => sendToken(turns.name),
      begin: () => void (this.#state === 'stopped' || this.#consume().catch(lost)),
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
    // At most once, and this one may have been handled before.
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

  /** Whether the queue has no other consumer. If so, `drain` first takes the backlog, which would go with the queue. */
  async #isLast(drain: boolean): Promise<boolean> {
    let goal: number | undefined;
    for (;;) {
      const { messageCount, consumerCount } = await this.#channel.checkQueue(this.#queue.name);
      goal ??= this.#received + messageCount;
      if (consumerCount > 1) return false;
      if (!drain || messageCount === 0 || this.#received >= goal) return true;
      await sleep(DRAIN_POLL);
    }
  }

  /**
   * The broker confirms a cancellation before the queue has deleted itself, and a request routed to it meanwhile would
   * get no `NO_RESPONDER`. Either call waits for that; each is the one that the broker is unlikely to log as an error.
   */
  async #awaitDeletion(expected: boolean): Promise<void> {
    const { name } = this.#queue;
    const ask = (channel: Channel) =>
      expected ? channel.deleteQueue(name, { ifUnused: true }) : channel.checkQueue(name);
    await this.#host.socket.borrow<unknown>(ask).catch(() => {});
  }

  #lose(cause: unknown): void {
    if (this.#state === 'closed' || !this.#host.socket.live) return;
    this.#failure ??= cause;
    if (this.#state === 'starting') return;
    // Deferred, because amqplib is still busy with the frame that brought the news.
    queueMicrotask(() => {
      if (this.#state === 'closed') return;
      void this.close();
      this.#receiver.lost(replyCode(cause) === undefined ? cause : new Error(replyText(cause), { cause }));
    });
  }
}
