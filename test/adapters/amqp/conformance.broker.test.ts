import { amqp } from 'patchbus/amqp';
import { describeConformance } from 'patchbus/conformance';
import { afterAll, describe, it } from 'vitest';
import { startProxy, startRabbitMq } from '../../support/harness/index.js';

const broker = await startRabbitMq({ own: true });
afterAll(() => broker?.dispose());

const QUEUE_TYPES = ['classic', 'quorum'];

/** Both queue types sit out the same restart, which takes as long as a good part of the suite. */
const waiting = [];
function restartTogether() {
  return new Promise((resolve) => {
    if (waiting.push(resolve) < QUEUE_TYPES.length) return;
    const restarted = broker.restart();
    for (const one of waiting) one(restarted);
  });
}

function casesFor(queueType) {
  const cases = [];
  const path = [];
  const target = {
    name: `${queueType} queues`,
    adapter: () => amqp({ url: broker.url, queueType }),
    withPassword: (password) => amqp({ url: `amqp://guest:${password}@${broker.host}:${broker.port}` }),
    restart: restartTogether,
    flood: queueType === 'classic',
    async unreachable() {
      const proxy = await startProxy(broker);
      await proxy.close();
      return amqp({ url: proxy.url });
    },
  };
  describeConformance(target, {
    describe(name, body) {
      path.push(name);
      body();
      path.pop();
    },
    it: (name, body) => cases.push({ name: [...path, name].join(' > '), body }),
  });
  return cases;
}

const ALONE = ['floods the broker', 'broker restarts'];
const phaseOf = (name) => ALONE.find((words) => name.includes(words)) ?? 'rest';
const cases = QUEUE_TYPES.flatMap(casesFor);

describe.skipIf(!broker)('AMQP', () => {
  for (const phase of ['rest', ...ALONE]) {
    describe(phase, () => {
      for (const { name, body } of cases) if (phaseOf(name) === phase) it.concurrent(name, body, 120_000);
    });
  }
});
