/**
 * Learns the type and arguments of a queue that somebody else declared. AMQP has no method for that, but RabbitMQ names
 * them when it refuses a request. Each refusal closes a temporary channel, and shows in the broker's log.
 */
import type { Options } from 'amqplib';
import { PRECONDITION_FAILED, replyCode, replyText } from './errors.js';
import type { Socket } from './socket.js';

export type QueueArguments = Readonly<Record<string, unknown>>;

/** More than RabbitMQ compares when a queue is declared again. */
const MAX_ARGUMENTS = 25;

/**
 * Resolves to `'classic'`, `'quorum'` or `'stream'`, or to `undefined` if the broker does not say. It needs only the
 * permission to consume, and takes no message: a stream refuses a consumer without a prefetch, and other queues refuse
 * a stream's offset. Rejects as consuming would if the queue is missing or forbidden.
 */
export async function typeOfQueue(socket: Socket, name: string): Promise<string | undefined> {
  // Another broker may accept the consumer, and send it messages.
  if (!socket.isRabbitMq(3, 10)) return undefined;
  try {
    await socket.withChannel((channel) =>
      channel.consume(name, () => {}, { arguments: { 'x-stream-offset': 'next' } }),
    );
    return undefined;
  } catch (error) {
    if (replyCode(error) !== PRECONDITION_FAILED) throw error;
    const text = replyText(error);
    return text.includes(' - consumer prefetch count ')
      ? 'stream'
      : / of queue type rabbit_(\w+)_queue$/.exec(text)?.[1];
  }
}

/**
 * Declares the queue again and again, each time with the argument that the last refusal named, until the broker agrees.
 * Resolves to `undefined` without the permission to configure the queue, or if a long name cuts the refusal short.
 */
export async function argumentsOfQueue(
  socket: Socket,
  name: string,
  type: 'classic' | 'quorum',
): Promise<QueueArguments | undefined> {
  const found: Record<string, unknown> = { 'x-queue-type': type };
  const flags: Options.AssertQueue = { durable: true };
  for (let round = 0; round < MAX_ARGUMENTS; round++) {
    // The broker ignores a stream's argument for a queue that exists, and refuses to create a queue with it.
    const declaration = { ...flags, arguments: { ...found, 'x-max-age': true } };
    try {
      await socket.withChannel((channel) => channel.assertQueue(name, declaration));
      return found;
    } catch (error) {
      const difference = differenceIn(replyText(error));
      if (!difference) return undefined;
      const [argument, value] = difference;
      if (argument === 'durable') flags.durable = false;
      else if (argument === 'auto_delete') flags.autoDelete = true;
      else found[argument] = value;
    }
  }
  return undefined;
}

function differenceIn(refusal: string): [argument: string, value: unknown] | undefined {
  const pattern =
    / - inequivalent arg '([^']+)'.* but current is (?:none|(?:the value )?'(.*?)'(?: of type '(\w+)')?)$/s;
  const [, argument, text, type] = pattern.exec(refusal) ?? [];
  if (argument === undefined) return undefined;
  if (text === undefined || type === undefined || type === 'longstr') return [argument, text];
  return [argument, type === 'bool' ? text === 'true' : Number(text)];
}
