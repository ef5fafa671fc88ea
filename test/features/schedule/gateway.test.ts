import { serve } from 'patchbus/gateway';
import { schedule } from 'patchbus/schedule';
import { expect, it } from 'vitest';
import { collect, failure, openBus } from '../../support/bus.js';

it("keeps the ticks of a gateway's clients from wildcards on both sides", async () => {
  const server = await openBus();
  await using gateway = await serve(server, { port: 0 });
  await using client = await openBus(gateway.url);
  const heard = [await collect(server, '#'), await collect(client, '#')];
  await schedule(client, { every: 20, channel: 'a', runOn: 'one' });
  await expect.poll(() => heard.every(({ length }) => length >= 2)).toBe(true);
  expect(new Set(heard.flat().map(({ channel }) => channel))).toEqual(new Set(['a']));
});

it('fails at once, and leaves nothing open, if the gateway refuses its group', async () => {
  await using gateway = await serve(await openBus(), { port: 0, authorize: ({ group }) => group === undefined });
  await using client = await openBus(gateway.url);
  await expect(schedule(client, { every: 20, channel: 'a', runOn: 'one' })).rejects.toEqual(failure('AUTH'));
  expect(gateway.status().subscriptions).toBe(0);
});
