// The long run of the fault suite: `npm run soak`, or `npm run soak -- amqp kafka --seed 7`.
import { parseArgs } from 'node:util';
import { runFaults } from './fault-run.js';
import { TARGETS } from './targets.js';

/** How much a long-lived process may grow between the first round of faults and the end. */
const SLACK = { megabytes: 4, handles: 6 };

const numeric = (value) => ({ type: 'string', default: value });
const { values, positionals } = parseArgs({
  options: { messages: numeric('100000'), rounds: numeric('3'), seed: numeric('1') },
  allowPositionals: true,
});
const settings = Object.fromEntries(Object.entries(values).map(([name, value]) => [name, Number(value)]));

for (const adapter of positionals.length > 0 ? positionals : Object.keys(TARGETS)) {
  if (!Object.hasOwn(TARGETS, adapter)) throw new Error(`Choose from ${Object.keys(TARGETS).join(', ')}.`);
  const target = await TARGETS[adapter]();
  if (!target) throw new Error(`The broker for ${adapter} is not available.`);
  try {
    const result = await runFaults(target, settings);
    console.log(adapter, result);
    if (result.order.reordered.length > 0) throw new Error('Messages were handled out of order.');
    const grew = result.late.some((late, index) =>
      Object.keys(SLACK).some((what) => late[what] > result.early[index][what] + SLACK[what]),
    );
    if (grew || result.stderr) throw new Error(grew ? 'Memory or handles grew.' : 'A process wrote to stderr.');
  } catch (error) {
    console.error(`${adapter} failed: ${error.message}`);
    process.exitCode = 1;
  } finally {
    await target.dispose();
  }
}
