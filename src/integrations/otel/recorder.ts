import type * as Api from '@opentelemetry/api';
import { isPromiseLike } from '../../core/async/waiting.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { reasonOf } from '../../core/errors/text.js';
import type { Destination, Destinations } from './destinations.js';

const SCOPE = 'patchbus';
/** In seconds, as the conventions advise. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
const SPAN_KINDS = { send: 'PRODUCER', process: 'CONSUMER', receive: 'CLIENT' } as const;

/** The user's options, with the API, which is loaded late. */
export interface Setup {
  readonly api: typeof Api;
  readonly destinations: Destinations;
  readonly system?: string;
  readonly tracerProvider?: Api.TracerProvider;
  readonly meterProvider?: Api.MeterProvider;
  readonly propagator?: Api.TextMapPropagator;
}

/** One send, receive or handler run. */
export interface Operation {
  readonly type: keyof typeof SPAN_KINDS;
  readonly name: string;
  /** Absent for a reply's address, which is of no use to anybody later. */
  readonly destination: Destination | undefined;
  readonly group?: string | undefined;
  readonly parent: Api.Context;
  readonly link?: Api.SpanContext | undefined;
  /** Attributes with many values, which go on the span only. */
  readonly details?: Api.Attributes;
  /** Whether the message has been counted already. */
  readonly repeat?: boolean;
}

/** Turns operations into spans and metrics, by the semantic conventions for messaging. */
export class Recorder {
  readonly #setup: Setup;
  readonly #common: Api.Attributes;
  readonly #tracer: Api.Tracer;
  #metrics: ReturnType<typeof metricsOf> | undefined;

  constructor(setup: Setup, common: Api.Attributes) {
    this.#setup = setup;
    this.#common = common;
    this.#tracer = (setup.tracerProvider ?? setup.api.trace).getTracer(SCOPE);
  }

  /** Runs `work` inside the operation's span, and returns or throws as it does. It stays synchronous if `work` is. */
  record(operation: Operation, work: (context: Api.Context) => unknown): unknown {
    const { api } = this.#setup;
    const { type, name, destination, parent, link, details } = operation;
    const attributes = this.#attributes(operation);
    const span = this.#tracer.startSpan(
      destination?.label === undefined ? name : `${name} ${destination.label}`,
      {
        kind: api.SpanKind[SPAN_KINDS[type]],
        attributes: {
          ...attributes,
          ...(destination && { 'messaging.destination.name': destination.name }),
          ...details,
        },
        links: link && api.isSpanContextValid(link) ? [{ context: link }] : [],
      },
      parent,
    );
    const start = performance.now();
    const end = (): void => {
      span.end();
      this.#measure(operation, (performance.now() - start) / 1000, attributes);
    };
    const fail = (thrown: unknown): never => {
      attributes['error.type'] = errorType(thrown);
      span.setAttribute('error.type', attributes['error.type']);
      span.setStatus({ code: api.SpanStatusCode.ERROR, message: reasonOf(thrown) });
      if (thrown instanceof Error) span.recordException(thrown);
      end();
      throw thrown;
    };
    const context = api.trace.setSpan(parent, span);
    let result: unknown;
    try {
      result = api.context.with(context, () => work(context));
    } catch (thrown) {
      fail(thrown);
    }
    return isPromiseLike(result) ? result.then(end, fail) : end();
  }

  #attributes({ type, name, destination, group }: Operation): Api.Attributes {
    const attributes: Api.Attributes = {
      ...this.#common,
      'messaging.operation.name': name,
      'messaging.operation.type': type,
    };
    if (group !== undefined) attributes['messaging.consumer.group.name'] = group;
    if (destination?.label !== undefined) {
      attributes[`messaging.destination.${destination.label === destination.name ? 'name' : 'template'}`] =
        destination.label;
    }
    return attributes;
  }

  #measure({ type, repeat }: Operation, seconds: number, attributes: Api.Attributes): void {
    // Unlike a tracer, a meter that was taken before the SDK started never records.
    const provider = this.#setup.meterProvider ?? this.#setup.api.metrics.getMeterProvider();
    if (this.#metrics?.provider !== provider) this.#metrics = metricsOf(provider);
    const { sent, consumed, operating, processing } = this.#metrics;
    (type === 'process' ? processing : operating).record(seconds, attributes);
    if (!repeat) (type === 'send' ? sent : consumed).add(1, attributes);
  }
}

function metricsOf(provider: Api.MeterProvider) {
  const meter = provider.getMeter(SCOPE);
  const counter = (name: string, description: string) => meter.createCounter(name, { description, unit: '{message}' });
  const histogram = (name: string, description: string) =>
    meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries: BUCKETS } });
  return {
    provider,
    sent: counter('messaging.client.sent.messages', 'Messages that the application tried to send.'),
    consumed: counter('messaging.client.consumed.messages', 'Messages delivered to the application.'),
    operating: histogram('messaging.client.operation.duration', 'The time taken to send a message or take a reply.'),
    processing: histogram('messaging.process.duration', 'The time taken by one attempt of a handler.'),
  };
}

function errorType(thrown: unknown): string {
  if (thrown instanceof MessagingError) return thrown.code;
  if (!(thrown instanceof Error)) return '_OTHER';
  // A subclass seldom sets its name.
  return (thrown.name === 'Error' && thrown.constructor.name) || thrown.name;
}
