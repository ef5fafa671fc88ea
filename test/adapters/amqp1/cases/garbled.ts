import rhea from 'rhea';
import { expect } from 'vitest';
import { arrived, dataOf, eventually, until } from '../fixture.js';
import { startGarblingProxy } from '../garbling-proxy.js';

const MIXES = {
  'joined to the one before': (first, second) => [first, second],
  'put in front of the one before': (first, second) => [second, first],
  'written over the one before': (_, second) => [second],
};

export function garbled(test) {
  for (const [name, mix] of Object.entries(MIXES)) {
    for (const exclusive of [false, true]) {
      test(`loses nothing of ${exclusive ? 'an exclusive' : 'a'} group when a message is ${name}`, async (t) => {
        const publisher = await t.bus();
        await publisher.declare(t.id, { group: 'g' });
        await Promise.all([publisher.publish(t.id, 'one'), publisher.publish(t.id, 'two')]);
        const member = await t.bus({ url: await startGarblingProxy(t, mix) });
        const got = await t.collect(member, t.id, { group: 'g', exclusive });
        await until(() => dataOf(got).includes('one') && dataOf(got).includes('two'));
        expect(new Set(dataOf(got))).toEqual(new Set(['one', 'two']));
        expect(t.errors.splice(0).map(String)).toEqual([expect.stringContaining('an empty transfer')]);
        expect(member.status().counters.replayed).toBe(name.startsWith('written over') ? 1 : 0);
        await eventually(async () => expect(await t.manage(`queue.g:${t.id}:global`, 'countMessages')).toBe(0));
      });
    }
  }

  test('delivers the transfer as bytes, and continues, when a sender itself joined two messages', async (t) => {
    const bus = await t.bus();
    const inboxes = [await t.collect(bus, t.id, { group: 'g', prefetch: 1 }), await t.collect(bus, t.id)];
    await t.sendBytes(t.id, Buffer.concat(['one', 'two'].map((body) => rhea.message.encode({ body }))));
    // The group gives the transfer back several times, and a message published meanwhile could pass it.
    await Promise.all(inboxes.map((got) => arrived(got, 1)));
    await bus.publish(t.id, 'next');
    for (const got of inboxes) {
      const [joined, next] = dataOf(await arrived(got, 2));
      expect([Buffer.from(joined).toString('latin1'), next]).toEqual([expect.stringMatching(/one.*two/s), 'next']);
    }
    expect(bus.status().counters.altered).toBe(2);
  });

  test('goes on when a sender itself sent an empty transfer', async (t) => {
    const bus = await t.bus();
    const inboxes = [await t.collect(bus, t.id, { group: 'g', prefetch: 1 }), await t.collect(bus, t.id)];
    await t.sendBytes(t.id, Buffer.alloc(0));
    await Promise.all(inboxes.map((got) => arrived(got, 1)));
    await bus.publish(t.id, 'next');
    for (const got of inboxes) expect(dataOf(await arrived(got, 2))).toEqual(['', 'next']);
    expect(t.errors.splice(0).map(String)).toEqual([expect.stringContaining('an empty transfer')]);
  });
}
