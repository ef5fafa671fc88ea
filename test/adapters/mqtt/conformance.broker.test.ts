import { describeConformance } from 'patchbus/conformance';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, it } from 'vitest';
import { startMosquitto, startProxy } from '../../support/harness/index.js';

const broker = await startMosquitto();
const own = await startMosquitto({ users: { app: 'secret' } });
afterAll(() => Promise.all([broker?.dispose(), own?.dispose()]));

describe.skipIf(!broker).concurrent('MQTT', () => {
  describeConformance({ name: 'version 5', adapter: () => mqtt({ url: broker.url }) }, { describe, it });
  describeConformance({ name: 'QoS 0', adapter: () => mqtt({ url: broker.url, qos: 0 }) }, { describe, it });
  describeConformance({ name: 'QoS 2', adapter: () => mqtt({ url: broker.url, qos: 2 }) }, { describe, it });
  describeConformance({ name: '3.1.1', adapter: () => mqtt({ url: `${broker.url}?version=3.1.1` }) }, { describe, it });
});

describe.skipIf(!own)('MQTT with a password and restarts', () => {
  const target = {
    name: 'version 5',
    adapter: () => mqtt({ url: own.url }),
    withPassword: (password) => mqtt({ url: `mqtt://app:${password}@${own.host}:${own.port}` }),
    restart: () => own.restart(),
    flood: true,
    async unreachable() {
      const proxy = await startProxy(own);
      await proxy.close();
      return mqtt({ url: proxy.url });
    },
  };
  describeConformance(target, { describe, it });
});
