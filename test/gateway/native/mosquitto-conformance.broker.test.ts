import { randomUUID } from 'node:crypto';
import { afterAll, describe } from 'vitest';
import { gatewayTarget } from '../../adapters/websocket/targets.js';
import { MQTT_QOS_0 } from '../../support/capability-table.js';
import { describeTargets } from '../../support/conformance.js';
import { startMosquitto } from '../../support/harness/index.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());
const targets = broker && [
  await gatewayTarget('a gateway with groups but no failover', broker.url, {}, { clientId: randomUUID() }),
  {
    ...(await gatewayTarget('a gateway without confirms', `${broker.url}?qos=0`)),
    capabilities: { ...MQTT_QOS_0, groups: false },
  },
];

describe.skipIf(!broker)('Mosquitto behind one gateway', () => {
  describeTargets(...(targets || []).map((target) => ({ ...target, restart: undefined })));
});
