import type { BusExtension } from '../extension.js';
import { consumerSpec, ReconnectingConsumer } from './connection/reconnecting-consumer.js';
import type { BusContext } from './context.js';
import type { Lifecycle } from './lifecycle.js';
import { controlConsumer } from './request/control.js';
import { proxyRequest } from './request/request-proxy.js';
import { ConsumerRunner } from './subscribe/consumer-runner.js';
import { FailedMessages } from './subscribe/failed-messages.js';
import { Subscriber } from './subscribe/subscriber.js';

/** Implements {@link BusExtension} on the parts of one bus. */
export function createExtension(
  context: BusContext,
  lifecycle: Lifecycle,
  publish: BusExtension['publish'],
): BusExtension {
  const { connection, drainables } = context;
  const packetRunners = new WeakSet<ConsumerRunner>();
  const start = async (runner: ConsumerRunner, signal?: AbortSignal): Promise<void> => {
    await lifecycle.add(runner).open(signal);
    runner.start();
  };
  return {
    adapter: connection.adapter,
    clientId: connection.clientId,
    maxMessageBytes: connection.maxMessageBytes,
    maxPending: context.maxPending,
    channels: context.channels,
    codecs: context.codecs,
    reporter: context.reporter,
    get capabilities() {
      return connection.capabilities;
    },
    get connected() {
      return connection.current !== undefined;
    },
    get closing() {
      return lifecycle.closing;
    },
    ready: (signal) => connection.awaitFirstConnection(signal),
    require: (capability, feature, hint) => connection.require(capability, feature, hint),
    checkSize: (channel, body) => context.checkSize(channel, body),
    onDrain(work) {
      drainables.add(work);
      return () => void drainables.delete(work);
    },
    publish,
    prepareSubscription(pattern, handler, options, pipelined) {
      const { runner } = new Subscriber(context, pattern, handler, options, { pipelined });
      return { open: () => start(runner), close: (closeOptions) => runner.close(true, closeOptions?.timeout) };
    },
    sendPacket: (packet, options) => context.sendPacket(packet, options),
    declare: (pattern, group, signal) => connection.withConnection((one) => one.declare(pattern, group), signal),
    consumePackets: (spec, sink) => new ReconnectingConsumer(context, consumerSpec(spec), sink),
    consumeControl: (pattern, listener) => controlConsumer(context, pattern, listener),
    async subscribePackets(spec, handler, { concurrency, signal }) {
      const runner = new ConsumerRunner(context, consumerSpec(spec), { concurrency, pipelined: true }, (inFlight) => {
        // The handler settles the delivery itself, or leaves it to the broker.
        inFlight.settle();
        return handler(inFlight);
      });
      packetRunners.add(runner);
      await start(runner, signal);
      return runner;
    },
    membersOf: (group) =>
      [...lifecycle.runners].filter(
        (one) =>
          one.spec.role === 'subscriber' &&
          one.spec.group === group &&
          !one.stopping.aborted &&
          !packetRunners.has(one),
      ),
    failedMessages: (pattern, group) => new FailedMessages(context, pattern, { group }),
    inbox: (channel) => context.inboxes.get(channel),
    proxyRequest: (request, options) => proxyRequest(context, request, options),
  };
}
