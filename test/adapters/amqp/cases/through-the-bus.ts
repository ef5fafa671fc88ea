import { gzipSync } from 'node:zlib';
import { connect, relay } from 'patchbus';
import { acceptRedrives, redrive } from 'patchbus/jobs';
import { expect } from 'vitest';
import { arrived, dataOf, until } from '../fixture.js';

const failing = () => Promise.reject(new Error('broken'));
const ROUTES = { directly: (_t, bus) => bus, 'through a gateway': (t, bus) => t.clientOf(bus) };

/** What the core and the adapter do together, with amqplib on the other side. */
export function throughTheBus(it) {
  for (const [route, reach] of Object.entries(ROUTES)) {
    it(`honours the content encoding ${route}`, async (t) => {
      const [bus, raw] = [await reach(t, await t.bus()), await t.raw()];
      const received = await t.collect(bus, t.id);
      const send = (body, contentType, contentEncoding) =>
        raw.publish('amq.topic', t.id, body, { contentType, contentEncoding });
      send(Buffer.from('hi', 'utf16le'), 'text/plain', 'UTF-16LE');
      send(gzipSync('{"a":1}'), 'application/json', 'gzip');
      send(gzipSync('{"a":"é"}'), 'application/json', 'gzip:UTF-8');
      expect(dataOf(await arrived(received, 3))).toEqual(['hi', { a: 1 }, { a: 'é' }]);
    });

    it(`leaves a failed message to its queue's own dead-letter exchange ${route}`, async (t) => {
      const { channel, queue: parking, messages } = await t.consumeRaw();
      await channel.assertQueue(t.id, { deadLetterExchange: '', deadLetterRoutingKey: parking, expires: 60_000 });
      const bus = await reach(t, await t.bus({ consumeFrom: { [t.id]: t.id } }));
      await bus.subscribe(t.id, failing, { group: 'g', retry: false, deadLetter: false });
      channel.sendToQueue(t.id, Buffer.from('precious'));
      const [{ content, properties }] = await arrived(messages, 1);
      expect([String(content), properties.headers['x-first-death-reason']]).toEqual(['precious', 'rejected']);
      await t.reported('REJECTED', /unless the broker itself dead-letters it/);
    });

    it(`keeps the properties in a dead letter, and when it is redriven, ${route}`, async (t) => {
      const bus = await reach(t, await t.bus());
      const { channel, messages } = await t.consumeRaw(`dead-letter.${t.id}.#`);
      const handled = [];
      await bus.subscribe(t.id, ({ data }) => handled.push(data) === 1 && failing(), { group: t.id, retry: false });
      await acceptRedrives(bus, t.id);
      const properties = {
        contentType: 'application/json',
        contentEncoding: 'gzip',
        correlationId: 'c',
        priority: 4,
        timestamp: 1700,
      };
      channel.publish('amq.topic', t.id, gzipSync('{"a":1}'), { ...properties, headers: { n: 3 } });
      await t.reported('REJECTED', /broken/);
      await until(() => bus.status().counters.deadLettered === 1);
      await until(async () => (await redrive(bus, t.id, { idle: 200 })) === 1);
      const whole = { properties: { ...properties, headers: { n: 3 } } };
      expect(await arrived(messages, 2)).toMatchObject([whole, whole]);
      expect(await arrived(handled, 2)).toEqual([{ a: 1 }, { a: 1 }]);
    });
  }

  it('relays from one exchange to another at the same address', async (t) => {
    const [a, b] = await Promise.all(
      ['a', 'b'].map((name) => t.bus({ url: `${t.broker.url}?exchange=${t.id}-${name}` })),
    );
    const { messages } = await t.consumeRaw('x', `${t.id}-b`);
    await relay(a, b, ['x']);
    await a.publish('x', 1);
    expect(String((await arrived(messages, 1))[0].content)).toBe('1');
  });

  it('relays a dead letter that has a reply address as it is, and not as a request', async (t) => {
    const [source, target] = await Promise.all([t.bus(), t.bus()]);
    const { channel, messages } = await t.consumeRaw(`${t.id}.archive`);
    await source.subscribe(t.id, failing, { retry: false, deadLetter: `${t.id}/dead` });
    await relay(source, target, [{ channels: `${t.id}/dead`, to: `${t.id}/archive` }]);
    const properties = { replyTo: 'answers', correlationId: 'c' };
    channel.publish('amq.topic', t.id, Buffer.from('1'), properties);
    expect(await arrived(messages, 1)).toMatchObject([{ properties }]);
    await t.reported('REJECTED', /broken/);
  });

  it('relays a compressed body to another protocol, and names what that has no place for', async (t) => {
    const [source, target, raw] = await Promise.all([t.bus(), connect('memory://'), t.raw()]);
    t.after(() => target.close());
    const received = await t.collect(target, t.id);
    await relay(source, target, [t.id]);
    raw.publish('amq.topic', t.id, gzipSync('{"a":1}'), {
      contentType: 'application/json',
      contentEncoding: 'gzip',
      priority: 4,
    });
    expect(dataOf(await arrived(received, 1))).toEqual([{ a: 1 }]);
    await t.warned(/no place .*: priority/);
  });
}
