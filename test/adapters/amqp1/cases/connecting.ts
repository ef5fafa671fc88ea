import { expect } from 'vitest';
import { certificates } from '../../../support/harness/index.js';
import { run } from '../../../support/harness/programs.js';
import { arrived, fails, USERS } from '../fixture.js';

export function connecting(test, broker) {
  const bare = (url) => url.replace(/\/\/.*@/, '//');
  const identity = () => ({
    ca: certificates().ca.cert,
    cert: certificates().client.cert,
    key: certificates().client.key,
  });
  async function works(t, bus) {
    const received = await t.collect(bus, t.id);
    await bus.publish(t.id, 1);
    expect((await arrived(received, 1))[0].data).toBe(1);
  }

  test('logs in with a name and password beyond ASCII', async (t) => {
    await works(t, await t.bus({}, { credentials: { username: 'ünï', password: USERS.ünï } }));
  });

  test('fails with AUTH when the broker wants a login and gets none', async (t) => {
    await fails(t.bus({ url: bare(broker.url) }), 'AUTH');
  });

  test('connects over TLS with a password, or with the certificate alone', async (t) => {
    for (const url of [broker.urls.amqp1s, bare(broker.urls.amqp1s)])
      await works(t, await t.bus({ url }, { tls: identity() }));
  });

  test('refuses a broker that it does not trust, and TLS settings on a plain URL', async (t) => {
    const url = broker.urls.amqp1s;
    await fails(
      t.bus({ url }, { tls: { ...identity(), ca: certificates().untrusted.ca.cert } }),
      'CONNECTION',
      /"tls"/,
    );
    await fails(t.bus({ url }, { tls: { ...identity(), servername: 'elsewhere.invalid' } }), 'CONNECTION', /"tls"/);
    await fails(t.bus({}, { tls: identity() }), 'INVALID_OPTION', /amqp1s/);
  });

  test('goes on to the next host when one refuses or stays silent', async (t) => {
    const [refusing, silent] = [await t.proxy(), await t.proxy()];
    refusing.refuse();
    silent.stall();
    const url = broker.url.replace('@', `@${refusing.host}:${refusing.port},${silent.host}:${silent.port},`);
    await works(t, await t.bus({ url }, { connectTimeout: 15_000 }));
    expect([refusing.attempts, silent.attempts]).toEqual([1, 1]);
  });

  test('notices a silent broker by its heartbeats, and comes back', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: `${proxy.url}?keepAlive=2000` });
    proxy.stall({ onlyOpen: true });
    await t.reported('CONNECTION', /fell silent/);
    await works(t, bus);
  });

  test('says AUTH or REJECTED for a destination that the broker denies or lacks, and stays connected', async (t) => {
    const bus = await t.bus({ queues: ['fixed/queue'] });
    for (const [channel, code] of [
      ['locked/a', 'AUTH'],
      ['fixed/topic', 'REJECTED'],
      ['fixed/queue', 'REJECTED'],
    ]) {
      await fails(bus.publish(channel, 1), code, RegExp(channel));
      await fails(t.collect(bus, channel), code, RegExp(channel));
      await fails(bus.declare(channel, { group: 'g' }), code, RegExp(channel));
      await bus.publish(channel, 1, { delivery: 'at-most-once' });
      await t.reported(code, RegExp(channel));
    }
    await works(t, bus);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  test('leaves nothing that keeps the process alive', async (t) => {
    const args = [
      '--import',
      'tsx',
      'test/adapters/amqp1/fixtures/close-and-exit.ts',
      `${broker.url}?keepAlive=600000`,
      t.id,
    ];
    expect(await run(process.execPath, args)).toBe('AUTH\nanswered\n');
  });
}
