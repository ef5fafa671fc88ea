// What the publisher and the workers of a trial share. They hear commands on stdin and speak on stdout, a line each.
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { connect } from 'patchbus';

/** Synchronous, so that a line is out before the message it tells of is acknowledged, whenever the kill comes. */
export function say(...words) {
  for (;;) {
    try {
      return void writeSync(1, `${words.join(' ')}\n`);
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
    }
  }
}

export async function open(url, clientId) {
  const bus = await connect(url, { clientId, reconnect: { maxDelay: 1000 } });
  bus.on('error', ({ code, message }) => message.includes('poison') || say('error', code, message));
  return bus;
}

export function obey(commands) {
  const usage = () => {
    // Dead buffers are freed in the background, and count as `external` until the next collection has waited for that.
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    say('usage', heapUsed + external, process.getActiveResourcesInfo().length);
  };
  createInterface({ input: process.stdin }).on('line', (line) => ({ usage, ...commands })[line]());
}
