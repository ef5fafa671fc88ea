import { MessagingError } from '../../core/errors/messaging-error.js';
import type { TopicEvent } from '../../core/events/event.js';
import type { BusExtension } from '../../core/extension.js';

/** The part of Pandino's `BundleContext` that the bridge uses. */
export interface PandinoContext {
  getServiceReference(name: string): unknown;
  getService(reference: never): unknown;
  ungetService?(reference: never): unknown;
  registerService(name: string, service: object, properties: Record<string, string>): { unregister(): unknown };
}

/** What the bridge reads of an event. */
export interface PandinoEvent {
  getTopic(): string;
  getPropertyNames(): Iterable<string>;
  getProperty(name: string): unknown;
}

interface PandinoEventAdmin {
  postEvent(event: PandinoEvent): void;
  sendEvent?(event: PandinoEvent): void;
}

interface EventFactory {
  build(topic: string, properties: object): PandinoEvent;
}

/** What the names of the services start with: in the rewritten API, and in 0.8. */
const PREFIXES = ['', '@pandino/event-admin/'];
/** The properties in which Pandino repeats the topic, for its filters. */
const TOPIC_PROPERTIES = ['event.topic', 'event.topics'];

/** The bus of each event that a bridge brought in. A marker among the properties would be copied into responses. */
const delivered = new WeakMap<PandinoEvent, BusExtension>();

/** A framework's event services. They are looked up for each event, since a bundle may stop or replace them. */
export class Framework {
  readonly #context: PandinoContext;
  readonly #prefix: string;

  constructor(context: PandinoContext) {
    const prefix = PREFIXES.find((one) => context.getServiceReference(`${one}EventAdmin`));
    if (prefix === undefined) throw missing('EventAdmin');
    this.#context = context;
    this.#prefix = prefix;
  }

  /** Listens for every event. One that any bridge delivered comes with its bus. Returns the remover. */
  listen(listener: (event: PandinoEvent, source: BusExtension | undefined) => void): () => unknown {
    const handleEvent = (event: PandinoEvent): void => listener(event, delivered.get(event));
    // The routes choose among them, because Pandino's "a/*" also matches "a".
    const topics = { 'event.topics': '*' };
    const registration = this.#context.registerService(`${this.#prefix}EventHandler`, { handleEvent }, topics);
    return () => registration.unregister();
  }

  deliver({ topic, properties, origin }: TopicEvent, source: BusExtension): void {
    const event = this.#prefix
      ? this.#using('EventFactory', (factory: EventFactory) => factory.build(topic, { ...properties }))
      : compatibleEvent(topic, properties, origin);
    delivered.set(event, source);
    // Sent where it can be, so that the message is acknowledged only after the handlers have been called.
    this.#using('EventAdmin', (admin: PandinoEventAdmin) => (admin.sendEvent ?? admin.postEvent).call(admin, event));
  }

  #using<Service, Result>(name: string, use: (service: Service) => Result): Result {
    const reference = this.#context.getServiceReference(this.#prefix + name) as never;
    const service = reference ? (this.#context.getService(reference) as Service | undefined) : undefined;
    if (!service) throw missing(name);
    try {
      return use(service);
    } finally {
      this.#context.ungetService?.(reference);
    }
  }
}

export function propertiesOf(event: PandinoEvent): object {
  const names = [...event.getPropertyNames()].filter((name) => !TOPIC_PROPERTIES.includes(name));
  return Object.fromEntries(names.map((name) => [name, event.getProperty(name)]));
}

/** Pandino does not export its `Event` class, and does not check for it. */
function compatibleEvent(
  topic: string,
  properties: TopicEvent['properties'],
  origin: string | undefined,
): PandinoEvent {
  const event = {
    origin,
    getTopic: () => topic,
    getProperty: (name: string) => (Object.hasOwn(properties, name) ? properties[name] : undefined),
    getProperties: () => ({ ...properties }),
    getPropertyNames: () => Object.keys(properties),
    containsProperty: (name: string) => Object.hasOwn(properties, name),
  };
  return Object.freeze(event);
}

function missing(service: string): MessagingError {
  return new MessagingError('UNSUPPORTED', `The Pandino framework has no ${service} service. Start its bundle first.`);
}
