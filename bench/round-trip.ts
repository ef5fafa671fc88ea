// How long one request takes, there and back, between two buses in this process.
// `npm run bench:round-trip` starts a Mosquitto for it; `npm run bench:round-trip -- <url>` uses that broker.
import { connect } from 'patchbus';
import { startMosquitto } from '../test/harness/index.js';

const WARM_UP = 1000;
const MEASURED = 5000;

const broker = process.argv[2] === undefined ? await startMosquitto() : undefined;
const url = process.argv[2] ?? broker?.url;
if (url === undefined) throw new Error('No Mosquitto could be started. Give the URL of a broker.');

try {
  await using requester = await connect(url);
  await using responder = await connect(url);
  await responder.respond('bench/echo', ({ data }) => data);
  const payload = { text: 'x'.repeat(245) };
  const times: number[] = [];
  for (let round = 0; round < WARM_UP + MEASURED; round++) {
    const start = performance.now();
    const { data } = await requester.request<typeof payload>('bench/echo', payload);
    if (data.text !== payload.text) throw new Error('A reply differs from its request.');
    if (round >= WARM_UP) times.push(performance.now() - start);
  }
  times.sort((a, b) => a - b);
  const percentile = (share: number): string => `${times[Math.floor(times.length * share)]?.toFixed(2)} ms`;
  console.log(`${requester.status().url}: p50 ${percentile(0.5)}, p99 ${percentile(0.99)} over ${MEASURED} requests`);
} finally {
  await broker?.dispose();
}
