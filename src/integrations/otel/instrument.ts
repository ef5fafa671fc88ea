import type { MeterProvider, TextMapPropagator, TracerProvider } from '@opentelemetry/api';
import type { ChannelLike } from '../../core/channels/typed-channel.js';
import { MessagingError, missingPackage } from '../../core/errors/messaging-error.js';
import { EventAdmin } from '../../core/events/event-admin.js';
import { type Bus, findExtension } from '../../core/extension.js';
import { checkArgument, checkOptions, type Rules, rule } from '../../core/options/check-options.js';
import { Destinations } from './destinations.js';
import { traceBus } from './trace-bus.js';
import { traceEvents } from './trace-events.js';

/** The options of `instrument()`. */
export interface InstrumentOptions {
  /**
   * Templates or patterns, such as `'users/{id}/seen'`, that stand for the channels they match in span names and
   * metrics. The first match counts.
   */
  channels?: readonly ChannelLike[];
  /** The attribute `messaging.system`. Default: by the URL's scheme. */
  system?: string;
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one. */
  meterProvider?: MeterProvider;
  /** Writes and reads the headers. Default: the global one, which the SDK sets to W3C trace context and baggage. */
  propagator?: TextMapPropagator;
}

const rules: Rules<InstrumentOptions> = {
  channels: rule.array,
  system: rule.text,
  tracerProvider: rule.withMethods('getTracer'),
  meterProvider: rule.withMethods('getMeter'),
  propagator: rule.withMethods('inject', 'extract', 'fields'),
};

const instrumented = new WeakSet<object>();

/**
 * Records OpenTelemetry spans and metrics for a bus or an EventAdmin, and carries the trace to each handler. For a
 * trace to cross a bridge, instrument both. Resolves with the remover.
 *
 * @example
 * await instrument(bus);
 * await instrument(events);
 * await bridge(events, bus, { outbound: ['orders/*'] });
 */
export async function instrument(target: Bus | EventAdmin, options: InstrumentOptions = {}): Promise<() => void> {
  const extension = findExtension(target);
  checkArgument('The first argument of instrument()', target, {
    expected: 'a bus, as connect() resolves with, or an EventAdmin',
    accepts: (value) => extension !== undefined || value instanceof EventAdmin,
  });
  checkOptions('instrument()', options, rules);
  const destinations = new Destinations(options.channels ?? []);
  const api = await import('@opentelemetry/api').catch(missingPackage('instrument()', '@opentelemetry/api'));
  // By its extension, so that a bus counts as one however it is wrapped.
  const key = extension ?? target;
  if (instrumented.has(key)) {
    const text = 'It is instrumented already, and would count everything twice. Call the remover first.';
    throw new MessagingError('INVALID_OPTION', text);
  }
  const setup = { ...options, api, destinations };
  let remove: (() => void) | undefined =
    target instanceof EventAdmin ? traceEvents(target, setup) : traceBus(target, setup);
  instrumented.add(key);
  return () => {
    if (remove) instrumented.delete(key);
    remove?.();
    remove = undefined;
  };
}
