import { randomUUID } from 'node:crypto';
import { describeConformance } from 'patchbus/conformance';
import { afterAll, describe, it } from 'vitest';
import { gatewayTarget } from '../../adapters/websocket/targets.js';
import { startMosquitto } from '../../support/harness/index.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());
const targets = broker && [
  await gatewayTarget('a gateway with groups but no failover', broker.url, {}, { clientId: randomUUID() }),
  await gatewayTarget('a gateway without confirms', `${broker.url}?qos=0`),
];

describe.skipIf(!broker).concurrent('Mosquitto behind one gateway', () => {
  for (const target of targets || []) describeConformance({ ...target, restart: undefined }, { describe, it });
});
