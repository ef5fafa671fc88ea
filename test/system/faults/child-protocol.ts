// Shared by the programs of a run. They read commands from stdin and write reports to stdout, one to a line.
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { connect } from 'patchbus';

/** Synchronous, so that a message's report is written before it is acknowledged, whenever the process is killed. */
export function report(...words) {
  for (;;) {
    try {
      return void writeSync(1, `${words.join(' ')}\n`);
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
    }
  }
}

export async function open(url, clientId) {
  // Faults cause warnings. Anything on stderr fails the run.
  const logger = { warn: (text) => report('warning', text), error: console.error };
  const bus = await connect(url, { clientId, logger, reconnect: { maxDelay: 1000 } });
  bus.on('error', ({ code, message }) => message.includes('poison') || report('error', code, message));
  return bus;
}

export function onCommands(commands) {
  const usage = () => {
    // Dead buffers are freed in the background, and count as `external` until the next collection has waited for that.
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    report('usage', heapUsed + external, process.getActiveResourcesInfo().length);
  };
  createInterface({ input: process.stdin }).on('line', (line) => ({ usage, ...commands })[line]());
}
