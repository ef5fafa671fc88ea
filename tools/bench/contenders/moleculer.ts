import type { Socket } from 'node:net';
import moleculer, { type Context, type ServiceBroker, type ServiceSchema } from 'moleculer';
import type { Contender, Payload, RunConfig } from '../contender.js';

function transporter({ broker, url }: RunConfig) {
  const { hostname: host, port } = new URL(url);
  if (broker === 'mqtt') return { type: 'MQTT', options: { host, port: Number(port), qos: 1 } };
  if (broker === 'amqp') return { type: 'AMQP', options: { url, prefetch: 100, socketOptions: { noDelay: true } } };
  return { type: 'Kafka', options: { bootstrapBrokers: [`${host}:${port}`] } };
}

/** Starts a node with the service and one without, and returns the latter. */
async function open(config: RunConfig, service: Partial<ServiceSchema>): Promise<ServiceBroker> {
  const start = async (nodeID: string, serves: boolean): Promise<ServiceBroker> => {
    const options = { namespace: config.name, nodeID, logger: false, transporter: transporter(config) };
    const node = new moleculer.ServiceBroker(options as object);
    if (serves) node.createService({ ...service, name: 'bench' });
    await node.start();
    const { client } = (node.transit as unknown as { tx: { client?: { stream?: Socket } } }).tx;
    client?.stream?.setNoDelay(true);
    return node;
  };
  await start('receiver', true);
  const sender = await start('sender', false);
  await sender.waitForServices('bench', 60_000, 20);
  return sender;
}

/** Moleculer keeps no messages for an absent receiver, and uses neither confirms nor acknowledgements on AMQP. */
export const moleculerNodes: Contender = {
  async events(config, receive) {
    const sender = await open(config, {
      events: { happened: (context: Context) => receive(context.params as Payload) },
    });
    return (data) => sender.emit('happened', data);
  },
  async requests(config) {
    const sender = await open(config, { actions: { echo: (context: Context) => context.params } });
    return (data) => sender.call('bench.echo', data, { timeout: 15_000 });
  },
};
