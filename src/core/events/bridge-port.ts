import type { MessagingError } from '../errors/messaging-error.js';
import { checkArgument, rule } from '../options/check-options.js';
import { HANDLER } from './bindings.js';
import { type Dispatcher, dispatchers } from './dispatcher.js';
import { checkedEvent, type TopicEvent } from './event.js';
import type { EventHandlerOptions, Topics } from './options.js';
import { type EventRegistration, Registration } from './registration.js';

/** A bridge's subscription to local events. */
export interface LocalSubscription {
  readonly registration: EventRegistration;
  /** Resolves when nothing is queued or being forwarded. */
  drained(): Promise<void>;
}

export interface LocalSubscriptionOptions extends Omit<EventHandlerOptions, 'origin' | 'timeout'> {
  /** Learns of each queued event that will not be forwarded. It is called inside `postEvent` and must not throw. */
  onDrop?(event: TopicEvent, error: MessagingError): void;
}

/** What a bridge may do with an EventAdmin and users may not. The package does not export it. */
export interface BridgePort {
  /**
   * Delivers an event from the node `origin`, in turn with posted events, and waits for its handlers and for the
   * consumers of streams. Resolves to their failures, which have been reported: `REJECTED` (a throw), `VALIDATION`,
   * `TIMEOUT`, `OVERFLOW`, or, unreported, `CLOSED` for a handler that went away with the event in its queue. Throws if
   * the event is not valid or the EventAdmin is closing, and rejects if an interceptor throws.
   */
  deliver(topic: string, properties: object, origin: string): Promise<MessagingError[]>;
  /**
   * Subscribes to local events only. Unlike an ordinary handler, `handler` has no timeout, and calls start strictly in the order
   * of posting, sent events included; so it must not await `sendEvent`. To keep several in flight, pass
   * `ordered: false` and `concurrency`.
   */
  subscribeLocal(
    topics: Topics,
    handler: (event: TopicEvent) => unknown,
    options?: LocalSubscriptionOptions,
  ): LocalSubscription;
  /** Calls `listener` when the EventAdmin begins to close, before its queues drain. Returns the remover. */
  onClosing(listener: () => void): () => void;
}

/** The port of an EventAdmin, or undefined for anything else. */
export function bridgePort(events: object): BridgePort | undefined {
  const dispatcher = dispatchers.get(events);
  return dispatcher && portOf(dispatcher);
}

function portOf(dispatcher: Dispatcher): BridgePort {
  return {
    deliver(topic, properties, origin) {
      // Without one, the event would pass for local and be sent back out.
      checkArgument('The origin of a remote event', origin, rule.text);
      dispatcher.checkOpen();
      return dispatcher.send(checkedEvent(topic, properties, origin), false);
    },
    subscribeLocal(topics, handle, { onDrop, ...options } = {}) {
      const registration = new Registration(
        dispatcher,
        topics,
        { ...options, origin: 'local', timeout: Infinity },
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
