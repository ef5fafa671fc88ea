import { amqp } from 'patchbus/amqp';
import { afterAll, describe } from 'vitest';
import { documentedCapabilities } from '../../support/capability-table.js';
import { describeTargets, unreachableUrl } from '../../support/conformance.js';
import { startRabbitMq } from '../../support/harness/index.js';

const broker = await startRabbitMq({ own: true });
afterAll(() => broker?.dispose());

const QUEUE_TYPES = ['classic', 'quorum'];

/** A restart is slow, so the cases of both queue types wait for each other and share one. */
const waiting = [];
function restartTogether() {
  return new Promise((resolve) => {
    if (waiting.push(resolve) < QUEUE_TYPES.length) return;
    const restarted = broker.restart();
    for (const one of waiting) one(restarted);
  });
}

const targetFor = (queueType) => ({
  name: `${queueType} queues`,
  adapter: () => amqp({ url: broker.url, queueType }),
  capabilities: documentedCapabilities('AMQP'),
  withPassword: (password) => amqp({ url: `amqp://guest:${password}@${broker.host}:${broker.port}` }),
  unreachable: async () => amqp({ url: await unreachableUrl(broker) }),
  restart: restartTogether,
  flood: queueType === 'classic',
});

describe.skipIf(!broker)('AMQP', () => describeTargets(...QUEUE_TYPES.map(targetFor)));
