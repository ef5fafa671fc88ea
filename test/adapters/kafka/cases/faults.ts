import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { expect } from 'vitest';
import { startProxy } from '../../../support/harness/index.js';
import { arrived, dataOf, fails, range, until } from '../lab.js';

async function proxied(lab, options) {
  const proxy = await startProxy(lab.broker);
  lab.atEnd(() => proxy.close());
  return { proxy, bus: await lab.bus({ url: proxy.url, ...options }) };
}

const restored = (bus) =>
  until(
    () => bus.status().state === 'connected' && bus.status().subscriptions.every(({ state }) => state === 'active'),
  );

/** The broker takes one proxy at a time. */
export function faults(test) {
  test('resumes a subscription without a group where it was, topics created or replaced meanwhile included', async (lab) => {
    const { proxy, bus } = await proxied(lab);
    await Promise.all([lab.createTopic('kept'), lab.createTopic('replaced')]);
    const received = await lab.collect(bus, '+');
    await Promise.all([lab.write('kept', 0, [1]), lab.write('replaced', 0, [1])]);
    await arrived(received, 2);
    proxy.refuse();
    proxy.cut();
    await lab.reported('CONNECTION');
    await lab.deleteTopic('replaced');
    await Promise.all([lab.createTopic('replaced'), lab.createTopic('new')]);
    await Promise.all(['kept', 'replaced', 'new'].map((name) => lab.write(name, 0, [2, 3])));
    proxy.refuse(false);
    await arrived(received, 8);
    const on = (name) => dataOf(received.filter(({ channel }) => channel === lab.channel(name)));
    expect(['kept', 'replaced', 'new'].map(on)).toEqual([
      [1, 2, 3],
      [1, 2, 3],
      [2, 3],
    ]);
  });

  test("resumes the replay of a gateway's client where it was, whichever connection is cut", async (lab) => {
    const behind = await proxied(lab);
    const gateway = await serve(behind.bus, { port: 0 });
    lab.atEnd(() => gateway.close());
    const { hostname: host, port } = new URL(gateway.url);
    const front = await startProxy({ url: gateway.url, host, port: Number(port) });
    lab.atEnd(() => front.close());
    const client = await connect(front.url, { reconnect: { delay: 20, maxDelay: 200 } });
    lab.atEnd(() => client.close({ timeout: 1000 }));
    client.on('error', (error) => lab.errors.push(error));
    await lab.createTopic('a', 2);
    const writeToBoth = (n) => Promise.all([0, 1].map((partition) => lab.write('a', partition, [n])));
    await writeToBoth(0);
    const received = await lab.collect(client, 'a', { from: 'earliest' });
    await arrived(received, 2);
    for (const [index, proxy] of [front, behind.proxy, front].entries()) {
      proxy.cut();
      await writeToBoth(index + 1);
      await until(() => dataOf(received).filter((n) => n === index + 1).length >= 2);
    }
    expect(dataOf(received)).toEqual([0, 0, 1, 1, 2, 2, 3, 3]);
    lab.forgive('CONNECTION');
  });

  test('comes back into its groups without waiting for its old session to time out', async (lab) => {
    const { proxy, bus } = await proxied(lab, { sessionTimeout: 600_000 });
    const received = await lab.collect(bus, 'a', { group: lab.group });
    await bus.respond(lab.channel('echo'), ({ data }) => data);
    const other = await lab.bus();
    await other.request(lab.channel('echo'));
    proxy.refuse();
    proxy.cut();
    await lab.reported('CONNECTION');
    const reply = other.request(lab.channel('echo'), 'meanwhile', { timeout: 40_000 });
    await lab.write('a', 0, [1]);
    proxy.refuse(false);
    expect([(await reply).data, dataOf(await arrived(received, 1))]).toEqual(['meanwhile', [1]]);
  });

  test('notices a stalled connection while idle', async (lab) => {
    const { proxy, bus } = await proxied(lab, { requestTimeout: 1500 });
    proxy.stall({ onlyOpen: true });
    expect((await lab.reported('CONNECTION')).message).toContain('no answer came within 1500 ms');
    await restored(bus);
    await bus.close();
    // On a busy machine so short a timeout can strike again.
    lab.forgive('CONNECTION');
  });

  test('sends again, in order, what a cut left unconfirmed', async (lab) => {
    const { proxy, bus } = await proxied(lab);
    const received = await lab.collect(await lab.bus(), 'a');
    await bus.publish(lab.channel('a'), 0);
    proxy.stall({ direction: 'toClient', onlyOpen: true });
    const sent = Promise.all(range(100).map((n) => bus.publish(lab.channel('a'), n + 1)));
    await arrived(received, 2);
    proxy.cut();
    await sent;
    await until(() => new Set(dataOf(received)).size === 101);
    expect([...new Set(dataOf(received))]).toEqual(range(101));
    await lab.reported('CONNECTION');
  });

  test('closes every socket of a stalled connection', async (lab) => {
    const { proxy, bus } = await proxied(lab);
    await Promise.all([lab.collect(bus, 'a'), bus.publish(lab.channel('a'), 1)]);
    proxy.stall({ direction: 'toClient' });
    await bus.close({ timeout: 50 });
    proxy.resume();
    await until(() => proxy.connections === 0);
    expect(bus.status().state).toBe('closed');
  });

  test('points to advertised.listeners when the brokers that the cluster names cannot be reached', async (lab) => {
    const url = `kafka://${lab.broker.host}:${lab.broker.proxyRoute().port}`;
    expect((await fails(lab.bus({ url }), 'CONNECTION')).message).toContain('advertised.listeners');
  });
}
