import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { websocket } from 'patchbus/websocket';
import { afterAll } from 'vitest';
import { unreachableUrl } from '../../support/conformance.js';

const TOKEN = 'right-token';

/** A conformance target for a gateway in front of `broker`, whose `restart` is the gateway's. */
export async function gatewayTarget(name, broker, options = {}, busOptions = {}) {
  const bus = await connect(broker, { logger: { warn() {}, error() {} }, ...busOptions });
  const settings = { authenticate: ({ token }) => token === TOKEN, ...options };
  let gateway = await serve(bus, settings);
  const { url } = gateway;
  afterAll(async () => {
    await gateway.close();
    await bus.close();
  });
  return {
    name,
    adapter: () => websocket({ url, token: TOKEN }),
    capabilities: bus.status().capabilities,
    withPassword: (token) => websocket({ url, token }),
    unreachable: async () => websocket({ url: await unreachableUrl(url) }),
    async restart() {
      await gateway.close();
      gateway = await serve(bus, { ...settings, port: Number(new URL(url).port) });
    },
  };
}
