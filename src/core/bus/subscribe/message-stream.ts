import type { ChannelLike } from '../../channels/typed-channel.js';
import { PushStream } from '../../streams/push-stream.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import type { ConsumerRunner } from './consumer-runner.js';
import { CONSUMER_GONE, Subscriber } from './subscriber.js';

/** A subscription whose handler is a stream's consumer. Messages wait, within `prefetch`, until it is consumed. */
export class MessageStream {
  readonly runner: ConsumerRunner;
  readonly stream: PushStream<Message>;
  #emit: ((message: Message) => void | Promise<void>) | undefined;

  constructor(context: BusContext, target: ChannelLike, options: SubscribeOptions) {
    const { runner } = new Subscriber(context, target, (message) => this.#pass(message), options);
    this.runner = runner;
    this.stream = new PushStream<Message>(async (emit, signal) => {
      this.#emit = emit;
      signal.addEventListener('abort', () => runner.leave());
      runner.start();
      await runner.closed;
      options.signal?.throwIfAborted();
    }).onClose(() => {
      runner.leave();
      return runner.close(false);
    });
  }

  async #pass(message: Message): Promise<void> {
    // Decoded here, where a bad payload becomes a dead letter. Further down it would end the stream.
    void message.data;
    try {
      await this.#emit?.(message);
    } catch {
      throw CONSUMER_GONE;
    }
  }
}
