import { isPromiseLike } from '../async/waiting.js';
import { checkOptions, type Rules, rule } from '../options/check-options.js';
import { checkedEvent, type TopicEvent } from './event.js';

/** Wraps posts and deliveries. The first one added is the outermost. */
export interface EventInterceptor {
  /**
   * Runs inside `postEvent` and `sendEvent`, and for events from a bridge, before handlers are chosen. `next` passes
   * the event on, with any changes given. Not calling it drops the event, and a throw reaches the caller that posted.
   */
  post?(event: TopicEvent, next: (changes?: { topic?: string; properties?: object }) => void): unknown;
  /**
   * Runs around each call of a handler. `next` calls it, and returns or throws as it does. Not calling it skips this
   * handler. The last call of `next` decides the outcome, so an interceptor can retry a failure but not hide it.
   */
  deliver?(event: TopicEvent, next: () => unknown, handler: { readonly topics: readonly string[] }): unknown;
  /** Records in `event.postedFrom` where each event was posted, at the cost of a stack trace for each. */
  callSites?: boolean;
}

export const interceptorRules: Rules<EventInterceptor> = {
  post: rule.function,
  deliver: rule.function,
  callSites: rule.boolean,
};

/** Passes `event` through the `post` hooks to `dispatch`. If a hook returns a promise, `onPromise` gets it. */
export function interceptPost(
  interceptors: readonly EventInterceptor[],
  event: TopicEvent,
  dispatch: (event: TopicEvent) => void,
  onPromise: (work: PromiseLike<unknown>) => void,
): void {
  const step = (index: number, current: TopicEvent): void => {
    const interceptor = interceptors[index];
    const next = (changes?: { topic?: string; properties?: object }): void => {
      checkOptions('next()', changes, { topic: rule.anything, properties: rule.anything });
      const { topic = current.topic, properties = current.properties } = changes ?? {};
      step(index + 1, changes ? checkedEvent(topic, properties, event.origin, event.postedFrom) : current);
    };
    const result = !interceptor ? dispatch(current) : interceptor.post ? interceptor.post(current, next) : next();
    if (isPromiseLike(result)) onPromise(result);
  };
  step(0, event);
}

/** Runs `call` inside the `deliver` hooks. The result is a promise only if a hook or the handler returns one. */
export function interceptDelivery(
  interceptors: readonly EventInterceptor[],
  event: TopicEvent,
  handler: { readonly topics: readonly string[] },
  call: () => unknown,
  index = 0,
): unknown {
  const interceptor = interceptors[index];
  if (!interceptor) return call();
  const inner = () => interceptDelivery(interceptors, event, handler, call, index + 1);
  if (!interceptor.deliver) return inner();

  // Recorded separately, so that a hook that forgets to return `next()` cannot break the order or lose a failure.
  let outcome = (): unknown => undefined;
  const next = (): unknown => {
    try {
      const result = inner();
      if (isPromiseLike(result)) result.then(undefined, () => {});
      outcome = () => result;
    } catch (thrown) {
      outcome = () => {
        throw thrown;
      };
    }
    return outcome();
  };
  const result = interceptor.deliver(event, next, handler);
  return isPromiseLike(result) ? result.then(() => outcome()) : outcome();
}

/** The caller of the function that created `error`. Only V8 starts a stack with a line for the error's name. */
export function callerOf(error: Error): string | undefined {
  const frames = error.stack?.replace(/^Error.*\n/, '').split('\n');
  return frames?.[1]?.trim().replace(/^at /, '');
}
