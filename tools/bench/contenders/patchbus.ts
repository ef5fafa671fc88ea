import { type Bus, bridge, connect, EventAdmin } from 'patchbus';
import { serve } from 'patchbus/gateway';
import type { Contender, Payload, RunConfig } from '../contender.js';

/** The sending and the receiving bus. Over WebSocket the receiver is the server's own bus, as with Socket.IO. */
async function connectPair({ broker, url, name }: RunConfig): Promise<[Bus, Bus]> {
  if (broker !== 'websocket') return [await connect(url), await connect(url, { clientId: name })];
  const server = await connect('memory://');
  return [await connect((await serve(server)).url), server];
}

/** patchbus with its default options. */
export const patchbus: Contender = {
  async events(config, receive) {
    const [sender, receiver] = await connectPair(config);
    const { name, durable } = config;
    await receiver.subscribe<Payload>(name, ({ data }) => receive(data), durable ? { group: name } : {});
    return (data) => sender.publish(name, data);
  },
  async requests(config) {
    const [requester, responder] = await connectPair(config);
    await responder.respond(config.name, ({ data }) => data);
    return async (data) => (await requester.request<Payload>(config.name, data)).data;
  },
};

/** From `postEvent` on one node to a handler on another. */
export const bridged: Contender = {
  async events(config, receive) {
    const [sender, receiver] = await connectPair(config);
    const [here, there] = [new EventAdmin(), new EventAdmin()];
    there.subscribe(config.name, ({ properties }) => receive(properties as Payload));
    await bridge(there, receiver, { inbound: [config.name] });
    await bridge(here, sender, { outbound: [config.name] });
    return (data) => here.postEvent(config.name, data);
  },
};
