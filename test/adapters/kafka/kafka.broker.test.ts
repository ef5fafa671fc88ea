/** Behaviour that is specific to Kafka. The cases share one broker, which is slow to start. */
import { afterAll, describe, it } from 'vitest';
import { requireTools, startKafka } from '../../support/harness/index.js';
import { cluster } from './cases/cluster.js';
import { connecting, USERS, withoutLibraryTopics } from './cases/connecting.js';
import { copies } from './cases/copies.js';
import { counting } from './cases/counting.js';
import { evictions } from './cases/evictions.js';
import { faults } from './cases/faults.js';
import { groups } from './cases/groups.js';
import { interop } from './cases/interop.js';
import { metadata } from './cases/metadata.js';
import { patterns } from './cases/patterns.js';
import { publishing } from './cases/publishing.js';
import { reading } from './cases/reading.js';
import { reports } from './cases/reports.js';
import { requests } from './cases/requests.js';
import { Fixture } from './fixture.js';

const broker = await startKafka({
  users: USERS,
  tls: true,
  properties: {
    'auto.create.topics.enable': false,
    'group.min.session.timeout.ms': 1000,
    'broker.heartbeat.interval.ms': 500,
    'broker.session.timeout.ms': 5000,
    'log.cleaner.backoff.ms': 200,
    'listener.name.sasl_ssl.ssl.client.auth': 'required',
    'connections.max.reauth.ms': 60_000,
    'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
    'allow.everyone.if.no.acl.found': true,
    'super.users': 'User:ANONYMOUS',
  },
});
const tools = await requireTools('kcat', 'javac');
afterAll(() => broker?.dispose());

const withFixture = (declare) => (name, body) => declare(name, { timeout: 600_000 }, () => Fixture.run(broker, body));

describe.skipIf(!broker)('Kafka', () => {
  describe("without the library's topics", () => withoutLibraryTopics(withFixture(it)));
  for (const cases of [
    connecting,
    publishing,
    reading,
    metadata,
    reports,
    groups,
    patterns,
    evictions,
    counting,
    requests,
  ]) {
    describe(cases.name, () => cases(withFixture(it.concurrent)));
  }
  describe.skipIf(!tools)('with other clients', () => interop(withFixture(it.concurrent)));
  describe.skipIf(!tools)('copies', () => copies(withFixture(it.concurrent)));
  describe('through a faulty network', () => faults(withFixture(it)));
  describe('in a changing cluster', () => cluster(withFixture(it)));
});
