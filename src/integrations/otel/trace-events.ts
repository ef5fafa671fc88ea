import type { Context } from '@opentelemetry/api';
import { matches } from '../../core/channels/matcher.js';
import type { TopicEvent } from '../../core/events/event.js';
import type { EventAdmin } from '../../core/events/event-admin.js';
import { Recorder, type Setup } from './recorder.js';

/** A context key, set while an instrumented EventAdmin delivers an event. */
export const DELIVERING = Symbol('patchbus: delivering an event');

/** Carries each poster's context through the queue to the event's handlers. Returns the remover. */
export function traceEvents(events: EventAdmin, setup: Setup): () => void {
  const { api, destinations } = setup;
  const recorder = new Recorder(setup, { 'messaging.system': setup.system ?? 'patchbus.events' });
  const contexts = new WeakMap<TopicEvent, Context>();

  // A `post` hook would miss the event that a later interceptor puts in its place. A filter sees the final one, still
  // inside the post; and since this one accepts no event, it does not count as a handler.
  const observer = events.subscribe('#', () => {}, {
    filter(event) {
      contexts.set(event, api.context.active());
      return false;
    },
  });

  const remove = events.intercept({
    post(event, next) {
      // An event from a bridge was sent elsewhere, and is inside the span of its message.
      if (event.origin !== undefined) return next();
      const destination = destinations.of(event.topic);
      return recorder.record({ type: 'send', name: 'post', destination, parent: api.context.active() }, () => next());
    },
    deliver(event, next, { topics }) {
      // Never the active context: one microtask delivers for many posters, and has that of the first.
      const parent = (contexts.get(event) ?? api.ROOT_CONTEXT).setValue(DELIVERING, true);
      const pattern = topics.find((one) => matches(one, event.topic));
      const destination = destinations.of(event.topic, undefined, pattern);
      const link = api.trace.getSpanContext(parent);
      return recorder.record({ type: 'process', name: 'deliver', destination, parent, link }, next);
    },
  });

  return () => {
    remove();
    observer.close();
  };
}
