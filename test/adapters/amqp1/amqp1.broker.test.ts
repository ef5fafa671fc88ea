// Everything that needs Artemis shares this one start of it.
import { amqp1 } from 'patchbus/amqp1';
import { afterAll, describe, expect, it } from 'vitest';
import { openBus } from '../../support/bus.js';
import { documentedCapabilities } from '../../support/capability-table.js';
import { describeTargets, unreachableUrl } from '../../support/conformance.js';
import { startArtemis } from '../../support/harness/index.js';
import { skipOnArtemis } from './broker-faults.js';
import { addresses } from './cases/addresses.js';
import { connecting } from './cases/connecting.js';
import { consuming } from './cases/consuming.js';
import { copies } from './cases/copies.js';
import { garbled } from './cases/garbled.js';
import { jms } from './cases/jms.js';
import { messageMapping } from './cases/message-mapping.js';
import { Fixture, USERS } from './fixture.js';

const broker = await startArtemis({
  users: USERS,
  tls: { requireClientCertificate: true },
  properties: {
    'securityRoles.#.all.manage': true,
    'securityRoles."locked.#".client.send': true,
    'addressSettings."fixed.#".autoCreateAddresses': false,
    'addressSettings."fixed.#".autoCreateQueues': false,
    'securityRoles."sendonly.#".sender.send': true,
    ...Object.fromEntries(
      ['manage', 'send', 'consume'].map((right) => [`securityRoles."sendonly.#".app.${right}`, true]),
    ),
    'resourceLimitSettings.sender.maxSessions': 1,
    'addressSettings."counted.#".deadLetterAddress': 'given-up',
    // The broker's own default, which a group's messages must survive.
    'addressSettings."counted.#".maxDeliveryAttempts': 10,
  },
});
afterAll(() => broker?.dispose());

describe.skipIf(!broker)('AMQP 1.0', () => {
  const target = {
    name: 'Artemis',
    adapter: () => amqp1({ url: broker.url }),
    withPassword: (password) => amqp1({ url: `amqp1://app:${password}@${broker.host}:${broker.port}` }),
    restart: () => broker.restart(),
    flood: true,
    capabilities: documentedCapabilities('AMQP 1.0'),
    skip: (name) =>
      name.includes('keeps killing') ? 'Artemis does not count every lost delivery' : skipOnArtemis(name),
    unreachable: async () => amqp1({ url: await unreachableUrl(broker) }),
  };
  it('declares what the capability table says', async () => {
    expect((await openBus(broker.url)).status().capabilities).toEqual(documentedCapabilities('AMQP 1.0'));
  });

  describe.concurrent('on a running broker', () => {
    const test = (name, body) => it(name, () => new Fixture(broker).run(body));
    for (const [name, cases] of Object.entries({
      connecting,
      addresses,
      consuming,
      copies,
      garbled,
      messageMapping,
      jms,
    })) {
      describe(name, () => cases(test, broker));
    }
  });
  describeTargets(target);
});
