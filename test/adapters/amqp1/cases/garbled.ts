import { once } from 'node:events';
import rhea from 'rhea';
import { expect } from 'vitest';
import { startGarbler } from '../garbler.js';
import { arrived, dataOf, eventually, until } from '../lab.js';

const MIXES = {
  'joined to the one before': (first, second) => [first, second],
  'put in front of the one before': (first, second) => [second, first],
  'written over the one before': (_, second) => [second],
};

export function garbled(test) {
  async function sendBytes(lab, bytes) {
    const sender = (await lab.raw()).open_sender({ target: { address: lab.id, capabilities: ['topic'] } });
    await once(sender, 'sendable');
    sender.send(bytes, undefined, 0);
    await once(sender, 'accepted');
  }

  for (const [name, mix] of Object.entries(MIXES)) {
    for (const exclusive of [false, true]) {
      test(`loses nothing of ${exclusive ? 'an exclusive' : 'a'} group when a message is ${name}`, async (lab) => {
        const publisher = await lab.bus();
        await publisher.declare(lab.id, { group: 'g' });
        await Promise.all([publisher.publish(lab.id, 'one'), publisher.publish(lab.id, 'two')]);
        const member = await lab.bus({ url: await startGarbler(lab, mix) });
        const got = await lab.collect(member, lab.id, { group: 'g', exclusive });
        await until(() => dataOf(got).includes('one') && dataOf(got).includes('two'));
        expect(new Set(dataOf(got))).toEqual(new Set(['one', 'two']));
        expect(lab.errors.splice(0).map(String)).toEqual([expect.stringContaining('an empty transfer')]);
        await eventually(async () => expect(await lab.manage(`queue.g:${lab.id}:global`, 'countMessages')).toBe(0));
      });
    }
  }

  test('passes on whole, and goes on, when a sender itself joined two messages', async (lab) => {
    const bus = await lab.bus();
    const inboxes = [await lab.collect(bus, lab.id, { group: 'g', prefetch: 1 }), await lab.collect(bus, lab.id)];
    await sendBytes(lab, Buffer.concat(['one', 'two'].map((body) => rhea.message.encode({ body }))));
    await bus.publish(lab.id, 'next');
    for (const got of inboxes) {
      const [joined, next] = dataOf(await arrived(got, 2));
      expect([Buffer.from(joined).toString('latin1'), next]).toEqual([expect.stringMatching(/one.*two/s), 'next']);
    }
  });

  test('goes on when a sender itself sent an empty transfer', async (lab) => {
    const bus = await lab.bus();
    const inboxes = [await lab.collect(bus, lab.id, { group: 'g', prefetch: 1 }), await lab.collect(bus, lab.id)];
    await sendBytes(lab, Buffer.alloc(0));
    await bus.publish(lab.id, 'next');
    for (const got of inboxes) expect(dataOf(await arrived(got, 2))).toEqual(['', 'next']);
    expect(lab.errors.splice(0).map(String)).toEqual([expect.stringContaining('an empty transfer')]);
  });
}
