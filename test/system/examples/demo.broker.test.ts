import { afterAll, describe, expect, it } from 'vitest';
import { startMosquitto } from '../../support/harness/index.js';
import { startScript } from '../../support/processes.js';

const broker = await startMosquitto({ users: { app: 'hunter2' } });
afterAll(() => broker?.dispose());

async function demo(...args) {
  const running = startScript('examples/demo.ts', ...args);
  return { code: await running.exited, lines: running.stdout.trim().split('\n'), stderr: running.stderr };
}

const expectedLines = (url) => [
  `Connected to ${url}`,
  'A local event reached the broker: demo/orders/created { id: 7, amount: 120 }',
  'A message reached a local handler: sensors/kitchen { celsius: 21.5 }',
  'A request was answered: 1 + 2 = 3',
];

it('the demo runs on the memory bus, and exits by itself', async () => {
  expect(await demo()).toEqual({ code: 0, lines: expectedLines('memory://demo'), stderr: '' });
});

describe.skipIf(!broker)('the demo on Mosquitto', () => {
  it('runs, and exits by itself', async () => {
    expect(await demo(broker.url)).toEqual({
      code: 0,
      lines: expectedLines(`mqtt://${broker.host}:${broker.port}`),
      stderr: '',
    });
  });

  it('explains a wrong password in one line', async () => {
    const { code, stderr } = await demo(broker.url.replace('hunter2', 'hunter3'));
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/^AUTH: Cannot connect to mqtt:\/\/127[^@\n]*password\.\n$/),
    ]);
  });
});
