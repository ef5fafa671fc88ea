import { checkChannel } from '../channels/names.js';
import { type DataOf, NO_PARAMS, type Params, type ParamsOf } from '../channels/typed-channel.js';
import { MessagingError } from '../errors/messaging-error.js';
import { quote } from '../errors/text.js';
import { isStructure, snapshot } from './snapshot.js';

/** The properties of an event on a topic without a schema. */
export type EventProperties = Readonly<Record<string, unknown>>;

/** What a handler receives. It is frozen, and so are the plain objects and arrays in its properties. */
export interface TopicEvent<Properties = EventProperties, Values = Params> {
  readonly topic: string;
  readonly properties: Properties;
  /** The node that sent it over a bridge; undefined when it was posted here. */
  readonly origin: string | undefined;
  /** The values of a typed channel's template, such as `{ region: 'eu' }`. */
  readonly params: Values;
  /** The stack frame that posted it. Set only while an interceptor with `callSites` is installed. */
  readonly postedFrom?: string;
}

/** The event that the handlers of a pattern or typed channel receive. */
export type EventOf<C> = C extends string
  ? TopicEvent
  : TopicEvent<unknown extends DataOf<C> ? EventProperties : Readonly<DataOf<C>>, ParamsOf<C>>;

/** A function, or an object with `handleEvent`. A promise that it returns is waited for. */
export type EventHandler<E = TopicEvent> = ((event: E) => unknown) | { handleEvent: (event: E) => unknown };

/** An event as a monitor sees it. */
export interface MonitoredEvent extends TopicEvent {
  /** When it was posted, in milliseconds since the epoch. */
  readonly time: number;
  /** How many handlers and streams were chosen for it. */
  readonly handlers: number;
}

/** An event as the queues and the history hold it. `handlers` counts the handlers that were chosen for it. */
export interface PostedEvent {
  readonly event: TopicEvent;
  readonly sequence: number;
  readonly time: number;
  handlers: number;
}

/** Makes a frozen event with a copy of `properties`. The caller must have validated the topic. */
export function createEvent(topic: string, properties: unknown = {}, origin?: string, postedFrom?: string): TopicEvent {
  if (!isStructure(properties)) {
    const text = `The properties of ${quote(topic)} must be an object with fields; wrap anything else, as in { data }.`;
    throw new MessagingError('VALIDATION', text);
  }
  const event = { topic, properties: snapshot(properties, true), origin, params: NO_PARAMS };
  return Object.freeze(postedFrom ? { ...event, postedFrom } : event);
}

/** Validates the topic, then calls {@link createEvent}. */
export function checkedEvent(topic: string, properties: unknown, origin?: string, postedFrom?: string): TopicEvent {
  checkChannel(topic);
  return createEvent(topic, properties, origin, postedFrom);
}

export function describeEvent({ topic, postedFrom }: TopicEvent): string {
  return postedFrom ? `${quote(topic)} (posted from ${postedFrom})` : quote(topic);
}
