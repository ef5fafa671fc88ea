import type { ChannelLike } from '../../channels/typed-channel.js';
import { PushStream } from '../../streams/push-stream.js';
import type { Core } from '../context.js';
import type { Message } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import type { Intake } from './consumer-runner.js';
import { CONSUMER_GONE, Subscriber } from './subscriber.js';

/** A subscription whose handler is a stream's consumer. Messages wait, within `prefetch`, until it is consumed. */
export class MessageStream {
  readonly intake: Intake;
  readonly stream: PushStream<Message>;
  #emit: ((message: Message) => void | Promise<void>) | undefined;

  constructor(core: Core, target: ChannelLike, options: SubscribeOptions) {
    const { intake } = new Subscriber(core, target, (message) => this.#pass(message), options);
    this.intake = intake;
    this.stream = new PushStream<Message>(async (emit, signal) => {
      this.#emit = emit;
      signal.addEventListener('abort', () => intake.leave());
      intake.start();
      await intake.closed;
      options.signal?.throwIfAborted();
    }).onClose(() => {
      intake.leave();
      return intake.close(false);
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
