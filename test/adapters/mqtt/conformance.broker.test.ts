import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe } from 'vitest';
import { documentedCapabilities, MQTT_QOS_0 } from '../../support/capability-table.js';
import { describeTargets, unreachableUrl } from '../../support/conformance.js';
import { startMosquitto } from '../../support/harness/index.js';

const broker = await startMosquitto();
const own = await startMosquitto({ users: { app: 'secret' } });
afterAll(() => Promise.all([broker?.dispose(), own?.dispose()]));

const capabilities = documentedCapabilities('MQTT 5');

describe.skipIf(!broker)('MQTT', () => {
  describeTargets(
    { name: 'version 5', adapter: () => mqtt({ url: broker.url }), capabilities },
    { name: 'QoS 0', adapter: () => mqtt({ url: broker.url, qos: 0 }), capabilities: MQTT_QOS_0 },
    { name: 'QoS 2', adapter: () => mqtt({ url: broker.url, qos: 2 }), capabilities },
    {
      name: '3.1.1',
      adapter: () => mqtt({ url: `${broker.url}?version=3.1.1` }),
      capabilities: documentedCapabilities('MQTT 3.1.1'),
    },
  );
});

describe.skipIf(!own)('MQTT with a password and restarts', () => {
  describeTargets({
    name: 'version 5',
    adapter: () => mqtt({ url: own.url }),
    capabilities,
    withPassword: (password) => mqtt({ url: `mqtt://app:${password}@${own.host}:${own.port}` }),
    unreachable: async () => mqtt({ url: await unreachableUrl(own) }),
    restart: () => own.restart(),
    flood: true,
  });
});
