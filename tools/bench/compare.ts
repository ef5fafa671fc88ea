// `npm run bench` compares patchbus with its peers. `npm run bench -- mqtt "kafka round"` picks rows by their start.
import { once } from 'node:events';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { type Broker, startKafka, startMosquitto, startRabbitMq } from '../../test/support/harness/index.js';
import { compile, median, nextMessage } from './programs.js';
import { ROWS, type Row } from './rows.js';
import type { Measurement } from './workloads.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '7' },
    milliseconds: { type: 'string', default: '600' },
    // A comma-separated list of the peers to run. Default: all.
    peers: { type: 'string' },
    // Writes a CPU profile of our contender into this folder.
    profile: { type: 'string' },
  },
});
const [rounds, milliseconds] = [Number(values.rounds), Number(values.milliseconds)];

/** Rounds that are discarded. The JIT compiler shares the cores with the broker, and is still busy after a second. */
const WARM_UP_ROUNDS = 4;

const BROKERS: Partial<Record<Row['broker'], () => Promise<Broker | undefined>>> = {
  mqtt: () => startMosquitto({ config: ['max_inflight_messages 1000'] }),
  amqp: () => startRabbitMq({ own: true }),
  kafka: () => startKafka({ javaFlags: ['-Xmx1g'] }),
};

/** Every round runs each contender once, so that drift in the machine or the broker affects them all equally. */
async function measure(row: Row, url: string): Promise<void> {
  const { broker, workload, durable = false } = row;
  const names = row.contenders.filter(
    (name, index) => index === 0 || (values.peers?.split(',').includes(name) ?? true),
  );
  const runs = [];
  for (const [index, name] of names.entries()) {
    const config = { broker, url, durable, name: `b${crypto.randomUUID().slice(0, 8)}` };
    const flags = values.profile && index === 0 ? ['--cpu-prof', `--cpu-prof-dir=${values.profile}`] : [];
    const child = launch([name, config, workload], flags);
    await nextMessage(child);
    runs.push({ name, child, results: [] as Measurement[] });
  }
  for (let round = -WARM_UP_ROUNDS; round < rounds; round++) {
    for (const { child, results } of round % 2 === 0 ? runs : runs.toReversed()) {
      child.send(milliseconds);
      const result = await nextMessage<Measurement>(child);
      if (round >= 0) results.push(result);
    }
  }
  for (const { child } of runs) child.disconnect();
  await Promise.all(runs.map(({ child }) => once(child, 'exit')));

  const isLatency = workload.inFlight === 1;
  const figure = ({ perSecond, p50 = 0 }: Measurement): number => (isLatency ? p50 : perSecond);
  const ours = runs[0]?.results.map(figure) ?? [];
  console.log(`\n${broker} ${row.title}`);
  for (const [index, { name, results }] of runs.entries()) {
    const figures = results.map(figure);
    const middle = median(figures);
    const spread = Math.round((50 * (Math.max(...figures) - Math.min(...figures))) / middle);
    const p99 = median(results.map((result) => result.p99 ?? 0));
    const shown = isLatency
      ? `${middle.toFixed(3)} ms, p99 ${p99.toFixed(2)}`
      : `${Math.round(middle).toLocaleString('en')}/s`;
    const ratio = median(figures.map((theirs, round) => (ours[round] as number) / theirs)).toFixed(2);
    const [cpu, brokerCpu] = (['cpu', 'brokerCpu'] as const).map((whose) =>
      median(results.map((result) => result[whose] ?? 0))
        .toFixed(1)
        .padStart(7),
    );
    const versus = index === 0 ? '' : `  ours is ${ratio}x${isLatency ? ' its time' : ''}`;
    console.log(
      `  ${name.padEnd(16)}${shown.padStart(22)}  ±${String(spread).padStart(2)}%  ${cpu} µs CPU, ${brokerCpu} in the broker${versus}`,
    );
  }
}

const chosen = ROWS.filter(
  ({ broker, title }) => !positionals.length || positionals.some((start) => `${broker} ${title}`.startsWith(start)),
);
const launch = await compile('runner');
console.log(
  `${cpus().length} x ${cpus()[0]?.model}, Node ${process.version}; medians of ${rounds} rounds of ${milliseconds} ms`,
);
for (const kind of new Set(chosen.map(({ broker }) => broker))) {
  const broker = await BROKERS[kind]?.();
  if (BROKERS[kind] && !broker) throw new Error(`The broker for ${kind} is not available.`);
  try {
    for (const row of chosen) if (row.broker === kind) await measure(row, broker?.url ?? '');
  } finally {
    await broker?.dispose();
  }
}
