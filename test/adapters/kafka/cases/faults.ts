import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { expect } from 'vitest';
import { startProxy } from '../../../support/harness/index.js';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

async function proxied(fixture, options) {
  const proxy = await startProxy(fixture.broker);
  fixture.onCleanup(() => proxy.close());
  return { proxy, bus: await fixture.bus({ url: proxy.url, ...options }) };
}

const restored = (bus) =>
  until(
    () => bus.status().state === 'connected' && bus.status().subscriptions.every(({ state }) => state === 'active'),
  );

/** These run one at a time, because the broker has only one listener for a proxy. */
export function faults(test) {
  test('resumes a subscription without a group where it was, topics created or replaced meanwhile included', async (fixture) => {
    const { proxy, bus } = await proxied(fixture);
    await Promise.all([fixture.createTopic('kept'), fixture.createTopic('replaced')]);
    const received = await fixture.collect(bus, '+');
    await Promise.all([fixture.write('kept', 0, [1]), fixture.write('replaced', 0, [1])]);
    await arrived(received, 2);
    proxy.refuse();
    proxy.cut();
    await fixture.reported('CONNECTION');
    await fixture.deleteTopic('replaced');
    await Promise.all([fixture.createTopic('replaced'), fixture.createTopic('new')]);
    await Promise.all(['kept', 'replaced', 'new'].map((name) => fixture.write(name, 0, [2, 3])));
    proxy.refuse(false);
    await arrived(received, 8);
    const on = (name) => dataOf(received.filter(({ channel }) => channel === fixture.channel(name)));
    expect(['kept', 'replaced', 'new'].map(on)).toEqual([
      [1, 2, 3],
      [1, 2, 3],
      [2, 3],
    ]);
  });

  test("resumes the replay of a gateway's client where it was, whichever connection is cut", async (fixture) => {
    const behind = await proxied(fixture);
    const gateway = await serve(behind.bus, { port: 0 });
    fixture.onCleanup(() => gateway.close());
    const { hostname: host, port } = new URL(gateway.url);
    const front = await startProxy({ url: gateway.url, host, port: Number(port) });
    fixture.onCleanup(() => front.close());
    const client = await connect(front.url, { reconnect: { delay: 20, maxDelay: 200 } });
    fixture.onCleanup(() => client.close({ timeout: 1000 }));
    client.on('error', (error) => fixture.errors.push(error));
    await fixture.createTopic('a', 2);
    const writeToBoth = (n) => Promise.all([0, 1].map((partition) => fixture.write('a', partition, [n])));
    await writeToBoth(0);
    const received = await fixture.collect(client, 'a', { from: 'earliest' });
    await arrived(received, 2);
    for (const [index, proxy] of [front, behind.proxy, front].entries()) {
      proxy.cut();
      await writeToBoth(index + 1);
      await until(() => dataOf(received).filter((n) => n === index + 1).length >= 2);
    }
    expect(dataOf(received)).toEqual([0, 0, 1, 1, 2, 2, 3, 3]);
    fixture.ignoreErrors('CONNECTION');
  });

  test('comes back into its groups without waiting for its old session to time out', async (fixture) => {
    const { proxy, bus } = await proxied(fixture, { sessionTimeout: 600_000 });
    const received = await fixture.collect(bus, 'a', { group: fixture.group });
    await bus.respond(fixture.channel('echo'), ({ data }) => data);
    const other = await fixture.bus();
    await other.request(fixture.channel('echo'));
    proxy.refuse();
    proxy.cut();
    await fixture.reported('CONNECTION');
    const reply = other.request(fixture.channel('echo'), 'meanwhile', { timeout: 40_000 });
    await fixture.write('a', 0, [1]);
    proxy.refuse(false);
    expect([(await reply).data, dataOf(await arrived(received, 1))]).toEqual(['meanwhile', [1]]);
  });

  test('notices a stalled connection while idle', async (fixture) => {
    const { proxy, bus } = await proxied(fixture, { requestTimeout: 1500 });
    proxy.stall({ onlyOpen: true });
    expect((await fixture.reported('CONNECTION')).message).toContain('no answer came within 1500 ms');
    await restored(bus);
    await bus.close();
    // On a busy machine such a short timeout can expire again.
    fixture.ignoreErrors('CONNECTION');
  });

  test('sends again, in order, what a cut left unconfirmed', async (fixture) => {
    const { proxy, bus } = await proxied(fixture);
    const received = await fixture.collect(await fixture.bus(), 'a');
    await bus.publish(fixture.channel('a'), 0);
    proxy.stall({ direction: 'toClient', onlyOpen: true });
    const sent = Promise.all(range(100).map((n) => bus.publish(fixture.channel('a'), n + 1)));
    await arrived(received, 2);
    proxy.cut();
    await sent;
    await until(() => new Set(dataOf(received)).size === 101);
    expect([...new Set(dataOf(received))]).toEqual(range(101));
    await fixture.reported('CONNECTION');
  });

  test('closes every socket of a stalled connection', async (fixture) => {
    const { proxy, bus } = await proxied(fixture);
    await Promise.all([fixture.collect(bus, 'a'), bus.publish(fixture.channel('a'), 1)]);
    proxy.stall({ direction: 'toClient' });
    await bus.close({ timeout: 50 });
    proxy.resume();
    await until(() => proxy.connections === 0);
    expect(bus.status().state).toBe('closed');
  });

  test('points to advertised.listeners when the brokers that the cluster names cannot be reached', async (fixture) => {
    const url = `kafka://${fixture.broker.host}:${fixture.broker.proxyRoute().port}`;
    expect((await fails(fixture.bus({ url }), 'CONNECTION')).message).toContain('advertised.listeners');
  });
}
