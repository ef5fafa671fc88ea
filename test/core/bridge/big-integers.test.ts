import { bridge, EventAdmin } from 'patchbus';
import { expect, it } from 'vitest';
import { collect, failure, openBus } from '../../support/bus.js';

it.each([undefined, 'binary', 'structured'])('keeps an integer exact, in and out again (%s)', async (cloudEvents) => {
  const [bus, events] = [await openBus(), new EventAdmin()];
  const received = await collect(bus, 'out');
  events.subscribe('in', ({ properties }) => events.postEvent('out', properties));
  await bridge(events, bus, { inbound: ['in'], outbound: [{ topics: 'out', cloudEvents }] });
  await bus.publish('in', Buffer.from('{"id":9007199254740993}'), { contentType: 'application/json' });
  await expect.poll(() => received).toHaveLength(1);
  expect(Buffer.from(received[0].body).toString()).toContain('{"id":9007199254740993}');
  await expect(bus.publish('out', 1n)).rejects.toEqual(failure('ENCODE'));
});
