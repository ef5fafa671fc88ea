import { type Bus, bridge, connect, EventAdmin } from 'patchbus';
import { serve } from 'patchbus/gateway';
import type { Contender, Payload, Setting } from '../contender.js';

/** The sending and the receiving bus. Over WebSocket the receiver is the server's own bus, as with Socket.IO. */
async function ends({ broker, url, name }: Setting): Promise<[Bus, Bus]> {
  if (broker !== 'websocket') return [await connect(url), await connect(url, { clientId: name })];
  const server = await connect('memory://');
  return [await connect((await serve(server)).url), server];
}

/** With every default. */
export const patchbus: Contender = {
  async events(setting, receive) {
    const [sender, receiver] = await ends(setting);
    const { name, durable } = setting;
    await receiver.subscribe<Payload>(name, ({ data }) => receive(data), durable ? { group: name } : {});
    return (data) => sender.publish(name, data);
  },
  async requests(setting) {
    const [requester, responder] = await ends(setting);
    await responder.respond(setting.name, ({ data }) => data);
    return async (data) => (await requester.request<Payload>(setting.name, data)).data;
  },
};

/** From `postEvent` on one node to a handler on another. */
export const bridged: Contender = {
  async events(setting, receive) {
    const [sender, receiver] = await ends(setting);
    const [here, there] = [new EventAdmin(), new EventAdmin()];
    there.subscribe(setting.name, ({ properties }) => receive(properties as Payload));
    await bridge(there, receiver, { inbound: [setting.name] });
    await bridge(here, sender, { outbound: [setting.name] });
    return (data) => here.postEvent(setting.name, data);
  },
};
