import { checkArgument, isRecord, rule } from '../options/check-options.js';
import { isPlain } from './snapshot.js';

/** A Node `EventEmitter`, an `EventTarget`, or anything with the same pair of methods. */
export type EventSourceLike =
  | { on(name: never, listener: never): unknown; off(name: never, listener: never): unknown }
  | {
      addEventListener(name: never, listener: never): unknown;
      removeEventListener(name: never, listener: never): unknown;
    };

/** The options of `events.publishFrom()`. */
export interface PublishFromOptions<Properties = object> {
  /** Makes the properties from the listener's arguments. Returning `undefined` skips the event. */
  map?(...args: never[]): Properties | undefined;
  /** Stops listening to the source on abort. */
  signal?: AbortSignal;
}

type Method = (name: string | symbol, listener: (...args: unknown[]) => void) => void;

const wrap = (data: unknown): object => (isPlain(data) ? data : data === undefined || data === null ? {} : { data });
const fromArguments = (args: unknown[]): object => (args.length > 1 ? { args } : wrap(args[0]));
/** A `CustomEvent` carries `detail`, and a `MessageEvent` carries `data`. */
const fromDomEvent = ([event]: unknown[]): object => wrap(isRecord(event) ? (event.detail ?? event.data) : undefined);

/** Calls `listener` with each event's arguments and the default way to turn them into properties, until removed. */
export function listen(
  source: EventSourceLike,
  name: string | symbol,
  listener: (args: unknown[], read: (args: unknown[]) => object) => void,
): () => void {
  const { on, off, addEventListener, removeEventListener } = Object(source) as Partial<Record<string, Method>>;
  const [add, remove, read] =
    on && off ? [on, off, fromArguments] : [addEventListener, removeEventListener, fromDomEvent];
  checkArgument('The source of publishFrom()', [add, remove], {
    expected: 'an EventEmitter or an EventTarget',
    accepts: (methods) => (methods as unknown[]).every(rule.function.accepts),
  });
  if (typeof name !== 'symbol') checkArgument('The event name of publishFrom()', name, rule.text);
  const onEvent = (...args: unknown[]): void => listener(args, read);
  add?.call(source, name, onEvent);
  return () => remove?.call(source, name, onEvent);
}
