import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { describe, expect, it, onTestFinished } from 'vitest';
import { requireTools, startMosquitto, temporaryFolder } from '../index.js';
import { ask, startNode } from './child.js';
import { listeningAddresses, processTree, stillAlive } from './process-table.js';

const mosquitto = await requireTools('mosquitto', 'ss');
const rabbitMq = await requireTools('rabbitmq-server', 'ss');

const ENDINGS = {
  'ends without disposing': (child) => child.stdin.end(),
  'is interrupted': (child) => process.kill(-child.pid, 'SIGINT'),
  'is killed': (child) => process.kill(-child.pid, 'SIGKILL'),
};

async function expectNothingLeft(start, ending) {
  const temporary = temporaryFolder();
  const child = startNode(ask(start, { own: true }), { PATH: process.env.PATH, TMPDIR: temporary, CI: 'true' });
  onTestFinished(() => void child.kill('SIGKILL'));
  const [line] = await once(createInterface(child.stdout), 'line');
  const processes = processTree(child.pid);
  const folders = () => readdirSync(temporary).filter((name) => !name.startsWith('tsx-'));
  expect(processes).toContain(JSON.parse(line).answer.pid);
  expect(listeningAddresses(processes).filter((address) => address !== '[::1]')).toSatisfy(
    (addresses) => addresses.length > 0 && addresses.every((address) => address === '127.0.0.1'),
  );
  expect(folders()).toHaveLength(1);

  ENDINGS[ending](child);

  await expect.poll(() => [...stillAlive(processes), ...folders()], { interval: 50 }).toEqual([]);
}

describe.skipIf(!mosquitto)('Mosquitto leaves no process and no folder', () => {
  it.each(Object.keys(ENDINGS))('when its owner %s', (ending) => expectNothingLeft('startMosquitto', ending));

  it('once it is disposed of', async () => {
    const broker = await startMosquitto({ own: true });
    const { pid } = broker;
    const folders = () => readdirSync(`${temporaryFolder()}/..`).filter((name) => name.startsWith('mosquitto-'));
    expect(folders()).toHaveLength(1);
    await broker.dispose();
    expect([...stillAlive([pid]), ...folders()]).toEqual([]);
  });
});

describe.skipIf(!rabbitMq)('RabbitMQ leaves no process, not even epmd, and no folder', () => {
  it('when its owner is killed', { timeout: 240_000 }, () => expectNothingLeft('startRabbitMq', 'is killed'));
});
