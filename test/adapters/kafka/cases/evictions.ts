import { expect } from 'vitest';
import { arrived, dataOf, eventually, range, until } from '../fixture.js';
import { spyOnSockets } from '../socket-spy.js';

async function startMembers(fixture, count) {
  await fixture.createTopic('a');
  const start = () => fixture.startProgram('blocking', fixture.broker.url, fixture.channel('a'), fixture.group);
  const members = range(count).map(start);
  await until(() => members.every(({ lines }) => lines.includes('ready')));
  return members;
}

/** Waits for the group to commit them all, and returns what the members printed. */
async function work(fixture, members, jobs) {
  await fixture.write(
    'a',
    0,
    jobs.map((job, n) => ({ n, ...job })),
  );
  await eventually(async () => expect(await fixture.committed('a')).toEqual([jobs.length]));
  for (const { child } of members) child.stdin.end();
  await Promise.all(members.map(({ exited }) => exited));
  const lines = members.flatMap((member) => member.lines);
  const numbers = (prefix) => lines.filter((line) => line.startsWith(prefix)).map((line) => Number(line.split(' ')[1]));
  return { lines, handled: numbers('got'), replayed: numbers('replayed').reduce((sum, count) => sum + count, 0) };
}

export function evictions(test) {
  test('repeats nothing when the handlers of its only member block past the session', async (fixture) => {
    const jobs = [{ block: true }, { block: true, wait: 300 }, { wait: 10 }, { block: true }, {}];
    const { lines, handled, replayed } = await work(fixture, await startMembers(fixture, 1), jobs);
    expect([handled, replayed]).toEqual([range(5), 0]);
    expect(lines).toContainEqual(expect.stringMatching(/^CONNECTION.*dropped this member.*"sessionTimeout"/));
  });

  for (const wait of [0, 300]) {
    test(`advances when every message blocks each of two members${wait ? ', and then waits' : ''}`, async (fixture) => {
      const jobs = range(2).map(() => ({ block: true, wait }));
      const { lines, handled, replayed } = await work(fixture, await startMembers(fixture, 2), jobs);
      expect(new Set(handled)).toEqual(new Set(range(2)));
      expect(handled.length).toBeLessThanOrEqual(4);
      expect(replayed).toBeGreaterThanOrEqual(handled.length - 2);
      const cures = lines.filter((line) => /^warning.*may be handled twice.*"sessionTimeout"/.test(line));
      expect(cures.length).toBeGreaterThanOrEqual(Math.sign(handled.length - 2));
    });
  }

  test('commits a message that blocked past the session when the member closes at once', async (fixture) => {
    const [member] = await startMembers(fixture, 1);
    await fixture.write('a', 0, [{ n: 0, block: true, close: true }]);
    await member.exited;
    expect(await fixture.committed('a')).toEqual([1]);
  });

  test('goes on after what it had finished when its connection was lost before the commit', async (fixture) => {
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native });
    const held = await fixture.collect(bus, 'a', { group: fixture.group, ack: 'manual' });
    await fixture.write('a', 0, range(3));
    for (const message of await arrived(held, 3)) message.ack();
    for (const socket of spy.sockets) socket.destroy();
    await fixture.reported('CONNECTION');
    await fixture.write('a', 0, [3]);
    expect(dataOf(await arrived(held, 4))).toEqual(range(4));
    expect([await fixture.committed('a'), bus.status().counters.replayed]).toEqual([[3], 0]);
  });

  test('counts the messages that a hand-over could not wait for', async (fixture) => {
    await fixture.createTopic('a', 2);
    const bus = await fixture.bus({ handoverTimeout: 50 });
    const held = await fixture.collect(bus, 'a', { group: fixture.group, ack: 'manual' });
    await Promise.all([fixture.write('a', 0, [0, 1]), fixture.write('a', 1, [2, 3])]);
    await arrived(held, 4);
    await arrived(await fixture.collect(await fixture.bus(), 'a', { group: fixture.group }), 2);
    await fixture.warned(/^2 message.*may be handled twice.*"handoverTimeout"/);
    expect(bus.status().counters.replayed).toBe(2);
  });

  test('counts the messages that were finished behind an unfinished one at close', async (fixture) => {
    const bus = await fixture.bus();
    const held = await fixture.collect(bus, 'a', { group: fixture.group, ack: 'manual' });
    await fixture.write('a', 0, range(4));
    for (const message of await arrived(held, 4)) if (message.data !== 1) message.ack();
    await bus.close();
    await fixture.warned(/^2 message.*behind an unfinished message/);
    expect(bus.status().counters.replayed).toBe(2);
  });
}
