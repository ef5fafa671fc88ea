import { describeConformance } from 'patchbus/conformance';
import { kafka } from 'patchbus/kafka';
import { afterAll, beforeAll, describe, it } from 'vitest';
import { startKafka, startProxy } from '../../support/harness/index.js';
import { Fixture } from './fixture.js';

const broker = await startKafka({ users: { app: 'secret' } });
afterAll(() => broker?.dispose());

const quick = { partitions: 2, metadataInterval: 250, heartbeatInterval: 100 };
const disturbs = (name) => /broker restarts|floods the broker/.test(name);

const target = {
  name: 'a topic for each channel',
  adapter: () => kafka({ url: broker.url, ...quick }),
  withPassword: (password) => kafka({ url: broker.urls.sasl.replace('secret', password) }),
  restart: () => broker.restart(),
  flood: true,
  async unreachable() {
    const proxy = await startProxy(broker.url);
    await proxy.close();
    return kafka({ url: proxy.url });
  },
};

// Each test's names start with a level of their own, so here all its channels share one topic.
const folded = { name: 'topicLevels: 1', adapter: () => kafka({ url: broker.url, ...quick, topicLevels: 1 }) };

describe.skipIf(!broker).concurrent('Kafka', () => {
  // With one partition, each test's buses would read the replies of all the others.
  const topics = [{ topic: '_patchbus.replies', numPartitions: 16 }];
  beforeAll(() => Fixture.run(broker, ({ admin }) => admin.createTopics({ topics, waitForLeaders: false })));

  describeConformance(target, { describe, it: (name, body) => disturbs(name) || it(name, body) });
  describeConformance(folded, { describe, it });
});

// The restart and the flood would disturb every other test, so they run alone.
describe.skipIf(!broker)('Kafka, one test at a time', () => {
  describeConformance(target, { describe: (_, body) => body(), it: (name, body) => disturbs(name) && it(name, body) });
});
