// `npm run bench:growth`: how time and memory grow with subscriptions, messages, pending requests and a backlog.
import { connect } from 'patchbus';
import { startKafka, startMosquitto, startRabbitMq } from '../../test/support/harness/index.js';
import type { Probe } from './growth-probes.js';
import { compile, median, nextMessage } from './programs.js';

const BACKLOG = 1_000_000;

const probe = (name: Probe, size: number, url = ''): Promise<number> => nextMessage<number>(launch([name, size, url]));

async function compare(title: string, unit: string, name: Probe, sizes: readonly number[]): Promise<void> {
  const results = sizes.map((): number[] => []);
  for (let round = 0; round < 5; round++) {
    for (const [index, size] of sizes.entries()) results[index]?.push(await probe(name, size));
  }
  const cells = sizes.map(
    (size, index) => `${size.toLocaleString('en')}: ${Math.round(median(results[index] ?? []))} ${unit}`,
  );
  console.log(`${title.padEnd(36)}${cells.join('   ')}`);
}

const launch = await compile('growth-probes');
await compare('One match, by subscriptions', 'ns', 'matching', [1000, 10_000, 100_000]);
await compare('Messages, all published at once', 'ms', 'messages', [10_000, 100_000]);
await compare('Requests, all pending at once', 'ms', 'requests', [10_000, 100_000]);

for (const start of [startMosquitto, startRabbitMq, startKafka]) {
  const broker = await start({ own: true });
  if (!broker) throw new Error('A broker is not available.');
  try {
    const bus = await connect(broker.url, { clientId: 'growth' });
    await bus.declare('backlog', { group: 'slow' });
    const note = 'x'.repeat(230);
    let next = 0;
    const publisher = async (): Promise<void> => {
      while (next < BACKLOG) await bus.publish('backlog', { seq: next++, note });
    };
    await Promise.all(Array.from({ length: 1000 }, publisher));
    await bus.close();
    const peak = await probe('backlog', BACKLOG, broker.url);
    console.log(
      `A slow consumer of ${BACKLOG.toLocaleString('en')} on ${bus.status().url.split(':')[0]}: at most ${peak} MB resident`,
    );
  } finally {
    await broker.dispose();
  }
}
