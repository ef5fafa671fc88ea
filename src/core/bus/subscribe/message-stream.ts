import { deferred } from '../../async/waiting.js';
import type { ChannelLike } from '../../channels/typed-channel.js';
import { type PushStream, streamOf } from '../../streams/push-stream.js';
import { fromProducer } from '../../streams/sources.js';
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
  /** Later stages, such as a window, deliver what they hold when the stream ends, and that is still to be acknowledged. */
  const laterStages = (): Promise<unknown> | undefined => (options.ack === 'manual' ? stage.flushed() : undefined);
  const ended = deferred();
  const flush = (): Promise<unknown> | undefined => {
    const flushed = laterStages();
    if (flushed) ended.resolve();
    return flushed;
  };
  const { runner } = new Subscriber(context, target, handler, options, { flush });
  const stage = fromProducer<Message>(async (emitToConsumer, signal) => {
    emit = emitToConsumer;
    signal.addEventListener('abort', () => runner.stopDispatch());
    runner.start();
    await Promise.race([runner.closed, ended.promise]);
    options.signal?.throwIfAborted();
  });
  const stream = streamOf(stage).onClose(() => {
    runner.stopDispatch();
    const closed = runner.close();
    // The consumer of those stages may be the one that awaits this.
    return laterStages() ? undefined : closed;
  });
  return { runner, stream };
}
