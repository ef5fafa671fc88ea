/**
 * Connects many clients to one gateway on the memory broker, broadcasts to them, and reports the gateway's memory for
 * each connection. The clients are whole buses, in a second process: `npm run bench:gateway -- [clients]`.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { type Bus, connect } from 'patchbus';
import { serve } from 'patchbus/gateway';

const WARM_UP_ROUNDS = 3;
const ROUNDS = 21;
const CONNECTING_AT_ONCE = 50;
const TIME_LIMIT = 120_000;
const CHANNEL = 'news/today';

async function runClients(url: string, count: number): Promise<void> {
  const received = new Map<number, number>();
  const buses: Bus[] = [];
  const join = async (): Promise<void> => {
    const bus = await connect(url, { reconnect: false });
    buses.push(bus);
    let expected = 0;
    await bus.subscribe<{ round: number }>(CHANNEL, ({ data: { round } }) => {
      // Counted only in sequence, so that a duplicate cannot make up for a client that got nothing.
      if (round !== expected++) return;
      received.set(round, (received.get(round) ?? 0) + 1);
      if (received.get(round) === count) process.send?.(round);
    });
  };
  for (let left = count; left > 0; left -= CONNECTING_AT_ONCE) {
    await Promise.all(Array.from({ length: Math.min(left, CONNECTING_AT_ONCE) }, join));
  }
  process.send?.('connected');
  await once(process, 'disconnect');
  await Promise.all(buses.map((bus) => bus.close()));
}

async function settledMemory(): Promise<NodeJS.MemoryUsage> {
  if (!globalThis.gc) throw new Error('Run it with "npm run bench:gateway", which passes --expose-gc.');
  for (let pass = 0; pass < 3; pass++) {
    globalThis.gc();
    await sleep(200);
  }
  return process.memoryUsage();
}

async function runGateway(count: number): Promise<void> {
  const bus = await connect('memory://');
  const gateway = await serve(bus, { maxConnections: count, authorize: ({ channel }) => channel === CHANNEL });
  const before = await settledMemory();
  const clients = fork(fileURLToPath(import.meta.url), [String(count), gateway.url]);
  const signal = AbortSignal.timeout(TIME_LIMIT);
  try {
    await once(clients, 'message', { signal });
    const times: number[] = [];
    for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++) {
      const start = performance.now();
      await Promise.all([once(clients, 'message', { signal }), bus.publish(CHANNEL, { round, text: 'x'.repeat(220) })]);
      if (round >= WARM_UP_ROUNDS) times.push(performance.now() - start);
    }
    const after = await settledMemory();
    const each = (kind: 'heapUsed' | 'rss'): string =>
      `${((after[kind] - before[kind]) / count / 1024).toFixed(1)} KiB`;
    const [median, slowest] = [ROUNDS >> 1, ROUNDS - 1].map((rank) => times.sort((a, b) => a - b)[rank]?.toFixed(0));
    console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}`);
    console.log(`${gateway.status().connections} clients each received all ${WARM_UP_ROUNDS + ROUNDS} broadcasts`);
    console.log(`From a publish until the last client has it: median ${median} ms, slowest ${slowest} ms`);
    console.log(`The gateway's memory for each connection: ${each('heapUsed')} of heap, ${each('rss')} resident`);
  } finally {
    clients.kill();
    await gateway.close();
    await bus.close();
  }
}

const [size = '2000', url] = process.argv.slice(2);
await (url ? runClients(url, Number(size)) : runGateway(Number(size)));
