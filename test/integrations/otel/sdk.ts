import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { EventAdmin } from 'patchbus';
import { instrument } from 'patchbus/otel';
import { expect, onTestFinished } from 'vitest';
import { openBus } from '../../support/bus.js';

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** The real SDK as the global one until the test ends. It exports to memory only. */
export function startSdk() {
  const exporter = new InMemorySpanExporter();
  const reader = new Reader();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  onTestFinished(() => {
    for (const part of [trace, metrics, context, propagation]) part.disable();
  });
  const named = (name) => exporter.getFinishedSpans().filter((span) => span.name === name);
  const ancestry = (span) => {
    const id = span.parentSpanContext?.spanId;
    if (!id) return [span.name];
    const parent = exporter.getFinishedSpans().find((one) => one.spanContext().spanId === id);
    return [...(parent ? ancestry(parent) : ['?']), span.name];
  };
  return {
    named,
    /** Waits until the spans of this name have these ancestries, each from its root down. */
    expectPaths: (name, ...paths) =>
      expect.poll(() => named(name).map((span) => ancestry(span).join(' > '))).toEqual(paths),
    async points(name) {
      const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      return all.find(({ descriptor }) => descriptor.name === name)?.dataPoints ?? [];
    },
  };
}

/** Runs `work` inside a span of the application's. */
export function inSpan(name, work) {
  return trace.getTracer('test').startActiveSpan(name, (span) => {
    span.end();
    return work();
  });
}

export async function tracedBus(target = undefined, options = {}) {
  const bus = await openBus(target);
  await instrument(bus, options);
  return bus;
}

export async function tracedEvents() {
  const events = new EventAdmin();
  onTestFinished(() => events.close());
  await instrument(events);
  return events;
}
