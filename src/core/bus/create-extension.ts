import type { BusExtension } from '../extension.js';
import type { Bus } from './bus.js';
import { consumerSpec, ReconnectingConsumer } from './connection/reconnecting-consumer.js';
import type { BusContext } from './context.js';
import type { Lifecycle } from './lifecycle.js';
import { controlConsumer } from './request/control.js';
import { proxyRequest } from './request/request-proxy.js';
import { ConsumerRunner } from './subscribe/consumer-runner.js';
import { DeadLetters } from './subscribe/dead-letters.js';
import { Subscriber } from './subscribe/subscriber.js';

/** Implements {@link BusExtension} on the parts of one bus. */
export function createExtension(bus: Bus, context: BusContext, lifecycle: Lifecycle): BusExtension {
  const { connection, channels, codecs, reporter, maxPending, drainables } = context;
  const { adapter, clientId, maxMessageBytes } = connection;
  const packetRunners = new WeakSet<ConsumerRunner>();
  // Frozen, which keeps a Proxy that wraps nested objects, as Vue's does, from reaching the parts.
  return Object.freeze<BusExtension>({
    ...{ bus, adapter, clientId, maxPending, maxMessageBytes, channels, codecs, reporter },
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
    checkSubscription: (pattern, options) => void new Subscriber(context, pattern, () => {}, options),
    onDrain(work) {
      drainables.add(work);
      return () => void drainables.delete(work);
    },
    sendPacket: (packet, options) => context.sendPacket(packet, options),
    declare: (pattern, group, signal) => connection.withConnection((one) => one.declare(pattern, group), signal),
    consumePackets: (spec, sink) => new ReconnectingConsumer(context, consumerSpec(spec), sink),
    consumeControl: (pattern, listener) => controlConsumer(context, pattern, listener),
    async subscribePackets(spec, handler, { concurrency, signal }) {
      const runner = new ConsumerRunner(context, consumerSpec(spec), { concurrency, pipelined: true }, handler);
      packetRunners.add(runner);
      await lifecycle.add(runner).open(signal);
      runner.start();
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
    deadLetters: (pattern, group) => DeadLetters.of(context, pattern, { group }),
    inbox: (channel) => context.inboxes.get(channel),
    proxyRequest: (request, options) => proxyRequest(context, request, options),
  });
}
