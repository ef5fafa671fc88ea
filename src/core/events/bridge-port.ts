import type { MessagingError } from '../errors/messaging-error.js';
import { checkArgument, rule } from '../options/check-options.js';
import { HANDLER } from './bindings.js';
import { dispatchers } from './dispatcher.js';
import { checkedEvent, type TopicEvent } from './event.js';
import type { EventHandlerOptions, Topics } from './options.js';
import { type EventRegistration, Registration } from './registration.js';

/** A bridge's subscription to local events. */
export interface LocalSubscription {
  readonly registration: EventRegistration;
  /** Resolves when no event is queued or being handled. */
  drained(): Promise<void>;
}

interface LocalOptions extends Omit<EventHandlerOptions, 'origin' | 'timeout' | 'filter'> {
  /** Called for each queued event that is dropped. It runs inside `postEvent` and must not throw. */
  onDrop?(event: TopicEvent, error: MessagingError): void;
  /** Called for each matching event that came over a bridge, under the same terms. */
  onRemote?(event: TopicEvent): void;
}

/** The internal interface through which a bridge uses an EventAdmin. The package does not export it. */
export interface BridgePort {
  /**
   * Queues an event from the node `origin` behind those already posted, and waits for its handlers and for stream
   * consumers. Resolves to their failures: `REJECTED` (a throw), `VALIDATION`, `TIMEOUT` and `OVERFLOW`, which have
   * been reported, and `CLOSED`, which has not, for a handler that closed with the event still queued. Throws if the
   * event is invalid or the EventAdmin is closing, and rejects if an interceptor throws.
   */
  deliver(topic: string, properties: object, origin: string): Promise<MessagingError[]>;
  /**
   * Subscribes to local events only. Unlike with `subscribe`, there is no timeout, and calls start strictly in the
   * order of posting, sent events included, so `handler` must not await `sendEvent`. To keep several calls in flight,
   * pass `ordered: false` and `concurrency`.
   */
  subscribeLocal(topics: Topics, handler: (event: TopicEvent) => unknown, options?: LocalOptions): LocalSubscription;
  /** Calls `listener` when `close()` begins, before the queues drain. Returns a function that removes the listener. */
  onClosing(listener: () => void): () => void;
}

/** The port of an EventAdmin, or undefined for anything else. */
export function bridgePort(events: object): BridgePort | undefined {
  const dispatcher = dispatchers.get(events);
  if (!dispatcher) return undefined;
  return {
    deliver(topic, properties, origin) {
      // Without an origin, the event would be treated as local and sent back to the broker.
      checkArgument('The origin of a remote event', origin, rule.text);
      dispatcher.checkOpen();
      return dispatcher.send(checkedEvent(topic, properties, origin), false);
    },
    subscribeLocal(topics, handle, { onDrop, onRemote, ...options } = {}) {
      const filter = (event: TopicEvent): boolean => {
        if (event.origin !== undefined) onRemote?.(event);
        return event.origin === undefined;
      };
      const registration = new Registration(
        dispatcher,
        topics,
        { ...options, filter, timeout: Infinity },
        { role: HANDLER, name: 'outbound route', handle, strictOrder: true, onDrop },
      );
      return { registration, drained: () => Registration.drained(registration) };
    },
    onClosing(listener) {
      dispatcher.closingListeners.add(listener);
      return () => void dispatcher.closingListeners.delete(listener);
    },
  };
}
