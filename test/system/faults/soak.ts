// The long run of the fault suite: `npm run soak`, or `npm run soak -- amqp kafka --seed 7`.
import { parseArgs } from 'node:util';
import { RIGS } from './rigs.js';
import { runTrial } from './trial.js';

/** How much a long-lived process may grow between the first round of faults and the end. */
const SLACK = { megabytes: 4, handles: 6 };

const numeric = (value) => ({ type: 'string', default: value });
const { values, positionals } = parseArgs({
  options: { messages: numeric('100000'), rounds: numeric('3'), seed: numeric('1') },
  allowPositionals: true,
});
const settings = Object.fromEntries(Object.entries(values).map(([name, value]) => [name, Number(value)]));

for (const adapter of positionals.length > 0 ? positionals : Object.keys(RIGS)) {
  if (!Object.hasOwn(RIGS, adapter)) throw new Error(`Choose from ${Object.keys(RIGS).join(', ')}.`);
  const rig = await RIGS[adapter]();
  if (!rig) throw new Error(`The broker for ${adapter} cannot be had.`);
  try {
    const result = await runTrial(rig, settings);
    console.log(adapter, result);
    const grew = result.late.some((late, index) =>
      Object.keys(SLACK).some((what) => late[what] > result.early[index][what] + SLACK[what]),
    );
    if (grew || result.stderr) throw new Error(grew ? 'Memory or handles grew.' : 'A process wrote to stderr.');
  } catch (error) {
    console.error(`${adapter} failed: ${error.message}`);
    process.exitCode = 1;
  } finally {
    await rig.dispose();
  }
}
