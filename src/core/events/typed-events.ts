import { isPromiseLike } from '../async/waiting.js';
import { type Schema, validate } from '../channels/standard-schema.js';
import { type ChannelLike, type DataOf, isTyped, paramsReader } from '../channels/typed-channel.js';
import { quote } from '../errors/text.js';
import type { TopicEvent } from './event.js';
import { frozenCopy, snapshot } from './snapshot.js';

type Payload<C> = DataOf<C, 'input'>;

/** The properties argument of a post: optional unless the channel's schema requires a field. */
export type PropertiesArgument<C> =
  unknown extends Payload<C>
    ? [properties?: object]
    : Record<never, never> extends Payload<C>
      ? [properties?: Payload<C> & object]
      : [properties: Payload<C> & object];

function check(schema: Schema, { topic, properties }: TopicEvent): ReturnType<typeof validate> {
  // A schema may sort or trim its input in place, so it gets a copy that is not frozen.
  return validate(schema, snapshot(properties, false), () => `The event ${quote(topic)}`);
}

/** Throws `VALIDATION` unless `event` fits the channel. Returns a promise only if the schema is asynchronous. */
export function checkPosted(target: ChannelLike, event: TopicEvent): Promise<unknown> | undefined {
  if (typeof target === 'string' || !target.data) return undefined;
  const result = check(target.data, event);
  return isPromiseLike(result) ? result : undefined;
}

/** For a typed channel, wraps `handle` so that it gets the `params`, and the schema's output as `properties`. */
export function typedHandler(target: ChannelLike, handle: (event: TopicEvent) => unknown): typeof handle {
  if (!isTyped(target)) return handle;
  const readParams = paramsReader(target.template);
  return (event) => {
    const pass = (properties: unknown): unknown =>
      handle(Object.freeze({ ...event, properties, params: Object.freeze(readParams(event.topic)) }) as TopicEvent);
    if (!target.data) return pass(event.properties);
    const result = check(target.data, event);
    return isPromiseLike(result) ? result.then(({ value }) => pass(frozenCopy(value))) : pass(frozenCopy(result.value));
  };
}
