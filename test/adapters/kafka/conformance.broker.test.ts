import { kafka } from 'patchbus/kafka';
import { afterAll, beforeAll, describe } from 'vitest';
import { documentedCapabilities } from '../../support/capability-table.js';
import { describeTargets, unreachableUrl } from '../../support/conformance.js';
import { startKafka } from '../../support/harness/index.js';
import { Fixture } from './fixture.js';

const broker = await startKafka({ users: { app: 'secret' } });
afterAll(() => broker?.dispose());

const quick = { partitions: 2, metadataInterval: 250, heartbeatInterval: 100 };
const capabilities = documentedCapabilities('Kafka');

const target = {
  name: 'a topic for each channel',
  adapter: () => kafka({ url: broker.url, ...quick }),
  capabilities,
  withPassword: (password) => kafka({ url: broker.urls.sasl.replace('secret', password) }),
  restart: () => broker.restart(),
  flood: true,
  unreachable: async () => kafka({ url: await unreachableUrl(broker.url) }),
};

// Each case's channels start with a level of its own, so with this option they all share one topic.
const oneTopic = {
  name: 'topicLevels: 1',
  adapter: () => kafka({ url: broker.url, ...quick, topicLevels: 1 }),
  capabilities,
};

describe.skipIf(!broker)('Kafka', () => {
  // With one partition, each test's buses would read the replies of all the others.
  const topics = [{ topic: '_patchbus.replies', numPartitions: 16 }];
  beforeAll(() => Fixture.run(broker, ({ admin }) => admin.createTopics({ topics, waitForLeaders: false })));

  describeTargets(target, oneTopic);
});
