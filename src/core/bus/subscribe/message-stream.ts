import type { ChannelLike } from '../../channels/typed-channel.js';
import { PushStream } from '../../streams/push-stream.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { SubscribeOptions } from '../options.js';
import type { ConsumerRunner } from './consumer-runner.js';
import { CONSUMER_GONE, Subscriber } from './subscriber.js';

/** A subscription whose handler is a stream's consumer. Messages wait, within `prefetch`, until it is consumed. */
export function messageStream(
  context: BusContext,
  target: ChannelLike,
  options: SubscribeOptions,
): { runner: ConsumerRunner; stream: PushStream<Message> } {
  let emit: ((message: Message) => void | Promise<void>) | undefined;
  const handler = async (message: Message): Promise<void> => {
    // Decoded here, where a bad payload becomes a dead letter. Further down it would end the stream.
    void message.data;
    try {
      await emit?.(message);
    } catch {
      throw CONSUMER_GONE;
    }
  };
  const { runner } = new Subscriber(context, target, handler, options);
  const stream = new PushStream<Message>(async (emitToConsumer, signal) => {
    emit = emitToConsumer;
    signal.addEventListener('abort', () => runner.stopDispatch());
    runner.start();
    await runner.closed;
    options.signal?.throwIfAborted();
  }).onClose(() => {
    runner.stopDispatch();
    return runner.close();
  });
  return { runner, stream };
}
