/** Two nodes share one schedule, and one takes over from the other. Run it with `npx tsx examples/schedule.ts [url]`. */
import { connect } from 'patchbus';
import { schedule } from 'patchbus/schedule';

const url = process.argv[2] ?? 'memory://cluster';
const observer = await connect(url);
const reports = await observer.stream<{ node: number }>('reports/due');

const nodes = [await connect(url), await connect(url)];
for (const [node, bus] of nodes.entries()) {
  await schedule(bus, { cron: '* * * * * ?', channel: 'reports/due', data: { node }, runOn: 'one' });
}

const seen = new Set<number>();
for await (const { data } of reports) {
  if (seen.has(data.node)) continue;
  console.log(`Node ${data.node} ran the schedule, and now leaves`);
  await nodes[data.node]?.close();
  if (seen.add(data.node).size === nodes.length) break;
}
await observer.close();
