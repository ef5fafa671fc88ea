/** What only RabbitMQ can show. The cases share one broker, since starting it takes longer than most of them. */
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, it } from 'vitest';
import { requireTools, startRabbitMq, temporaryFolder } from '../../support/harness/index.js';
import { connecting } from './cases/connecting.js';
import { consuming } from './cases/consuming.js';
import { copies } from './cases/copies.js';
import { exclusive } from './cases/exclusive.js';
import { existingBroker } from './cases/existing-broker.js';
import { interop } from './cases/interop.js';
import { messageMapping } from './cases/message-mapping.js';
import { newQuorumQueues } from './cases/new-quorum-queues.js';
import { publishing } from './cases/publishing.js';
import { queueKinds } from './cases/queue-kinds.js';
import { requests } from './cases/requests.js';
import { throughTheBus } from './cases/through-the-bus.js';
import { wholeBroker } from './cases/whole-broker.js';
import { Fixture } from './fixture.js';

const broker = await startRabbitMq({
  tls: { requireClientCertificate: true },
  config: ['max_message_size = 500000'],
});
const tools = await requireTools('amqp-tools', 'python3-pika');
afterAll(() => broker?.dispose());

const ALL = '.*';
const PERMISSIONS = [
  { user: 'guest', vhost: 'shop/eu', configure: ALL, write: ALL, read: ALL },
  { user: 'app', vhost: '/', configure: ALL, write: ALL, read: ALL },
  { user: 'rotating', vhost: '/', configure: ALL, write: ALL, read: ALL },
  { user: 'picky', vhost: '/', configure: ALL, write: ALL, read: ALL },
  { user: 'tenant', vhost: '/', configure: '', write: ALL, read: ALL },
  { user: 'grouped', vhost: '/', configure: '^patchbus\\.group', write: ALL, read: ALL },
  { user: 'asker', vhost: '/', configure: '', write: '^amq\\.topic$', read: '' },
  // As the manual gives them.
  {
    user: 'least',
    vhost: '/',
    configure: '^patchbus\\.',
    write: '^(patchbus\\.|amq\\.topic$|amq\\.default$)',
    read: '^(patchbus\\.|amq\\.topic$)',
  },
];
const UNLESS_SECRET = '^(?!.*secret)';

describe.skipIf(!broker)('AMQP on RabbitMQ', () => {
  beforeAll(async () => {
    const file = join(temporaryFolder('definitions'), 'definitions.json');
    const definitions = {
      vhosts: [{ name: 'shop/eu' }],
      users: PERMISSIONS.slice(1).map(({ user }) => ({ name: user, password: 'secret', tags: '' })),
      permissions: PERMISSIONS,
      topic_permissions: [
        { user: 'picky', vhost: '/', exchange: 'amq.topic', write: UNLESS_SECRET, read: UNLESS_SECRET },
      ],
    };
    await writeFile(file, JSON.stringify(definitions));
    // Unlike the command import_definitions, this returns only when it has finished.
    await broker.ctl('eval', `{ok, Json} = file:read_file("${file}"), ok = rabbit_definitions:import_raw(Json).`);
  });

  const using = (declare) => (name, body) => declare(name, () => new Fixture(broker).run(body));
  for (const cases of [
    connecting,
    publishing,
    consuming,
    exclusive,
    newQuorumQueues,
    requests,
    messageMapping,
    copies,
    throughTheBus,
    queueKinds,
    existingBroker,
  ]) {
    describe(cases.name, () => cases(using(it.concurrent)));
  }
  describe.skipIf(!tools)('with other clients', () => interop(using(it.concurrent)));
  describe('with the broker to itself', () => wholeBroker(using(it)));
});
