export { compileFilter, escapeFilterValue, type Filter } from '../filters/filter.js';
export type { PublishFromOptions } from './emitters.js';
export type { EventHandler, EventOf, EventProperties, MonitoredEvent, TopicEvent } from './event.js';
export { EventAdmin } from './event-admin.js';
export type { EventInterceptor } from './interceptors.js';
export type {
  EventAdminOptions,
  EventHandlerOptions,
  EventStreamOptions,
  MonitorOptions,
  RegistrationChanges,
} from './options.js';
export type { EventRegistration } from './registration.js';
