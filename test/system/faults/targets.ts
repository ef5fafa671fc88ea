// For each adapter: a real broker, the proxy in front of it, and a URL whose heartbeats are short enough to wait for.
import { startArtemis, startKafka, startMosquitto, startProxy, startRabbitMq } from '../../support/harness/index.js';
import { Ports } from '../../support/harness/ports.js';
import { ChildProgram } from './child-program.js';

async function targetFor(broker, query, more = {}) {
  if (!broker) return undefined;
  const proxy = await startProxy(broker);
  const dispose = () => proxy.close().then(() => broker.dispose());
  return { broker, proxy, url: `${proxy.url}?${query}`, dispose, ...more };
}

/** To its clients the gateway is the broker, so it is what stops and is killed. RabbitMQ stands behind it. */
async function gatewayOn(rabbit) {
  if (!rabbit) return undefined;
  const ports = new Ports();
  const port = await ports.reserve();
  let program;
  const gateway = {
    url: `ws://127.0.0.1:${port}`,
    start() {
      program = new ChildProgram('gateway.ts', [rabbit.url, String(port)]);
      return program.reported('ready');
    },
    stop: () => program.close(),
    kill: () => program.kill(),
    dispose: () =>
      program
        .kill()
        .then(() => rabbit.dispose())
        .finally(() => ports.release()),
  };
  await gateway.start();
  return gateway;
}

export const TARGETS = {
  mqtt: async () =>
    targetFor(await startMosquitto({ config: ['autosave_interval 1'] }), 'keepAlive=2000', { losesOnRestart: true }),
  amqp: async () => targetFor(await startRabbitMq({ own: true }), 'keepAlive=2000'),
  async amqp1({ threads } = {}) {
    // The run waits for work to reach every member. Under load, Artemis can assign every key to the earlier members.
    const properties = { 'addressSettings.#.defaultGroupBuckets': 0 };
    const acceptor = { amqpIdleTimeout: 8000, remotingThreads: threads ?? 1 };
    return targetFor(await startArtemis({ properties, acceptor }), 'keepAlive=2000');
  },
  kafka: async () =>
    targetFor(
      await startKafka({ properties: { 'broker.session.timeout.ms': '3000', 'broker.heartbeat.interval.ms': '500' } }),
      'partitions=6&requestTimeout=4000&sessionTimeout=6000&metadataInterval=500',
      { orderByKey: true },
    ),
  websocket: async () => targetFor(await gatewayOn(await startRabbitMq()), ''),
};
