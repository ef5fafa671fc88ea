import { expect } from 'vitest';
import { certificates } from '../../../support/harness/index.js';
import { run } from '../../../support/harness/programs.js';
import { arrived, fails, USERS } from '../lab.js';

export function connecting(test, broker) {
  const bare = (url) => url.replace(/\/\/.*@/, '//');
  const identity = () => ({
    ca: certificates().ca.cert,
    cert: certificates().client.cert,
    key: certificates().client.key,
  });
  async function works(lab, bus) {
    const received = await lab.collect(bus, lab.id);
    await bus.publish(lab.id, 1);
    expect((await arrived(received, 1))[0].data).toBe(1);
  }

  test('logs in with a name and password beyond ASCII', async (lab) => {
    await works(lab, await lab.bus({}, { credentials: { username: 'ünï', password: USERS.ünï } }));
  });

  test('fails with AUTH when the broker wants a login and gets none', async (lab) => {
    await fails(lab.bus({ url: bare(broker.url) }), 'AUTH');
  });

  test('connects over TLS with a password, or with the certificate alone', async (lab) => {
    for (const url of [broker.urls.amqp1s, bare(broker.urls.amqp1s)])
      await works(lab, await lab.bus({ url }, { tls: identity() }));
  });

  test('refuses a broker that it does not trust, and TLS settings on a plain URL', async (lab) => {
    const url = broker.urls.amqp1s;
    await fails(
      lab.bus({ url }, { tls: { ...identity(), ca: certificates().untrusted.ca.cert } }),
      'CONNECTION',
      /"tls"/,
    );
    await fails(lab.bus({ url }, { tls: { ...identity(), servername: 'elsewhere.invalid' } }), 'CONNECTION', /"tls"/);
    await fails(lab.bus({}, { tls: identity() }), 'INVALID_OPTION', /amqp1s/);
  });

  test('goes on to the next host when one refuses or stays silent', async (lab) => {
    const [refusing, silent] = [await lab.proxy(), await lab.proxy()];
    refusing.refuse();
    silent.stall();
    const url = broker.url.replace('@', `@${refusing.host}:${refusing.port},${silent.host}:${silent.port},`);
    await works(lab, await lab.bus({ url }, { connectTimeout: 15_000 }));
    expect([refusing.attempts, silent.attempts]).toEqual([1, 1]);
  });

  test('notices a silent broker by its heartbeats, and comes back', async (lab) => {
    const proxy = await lab.proxy();
    const bus = await lab.bus({ url: `${proxy.url}?keepAlive=2000` });
    proxy.stall({ onlyOpen: true });
    await lab.reported('CONNECTION', /fell silent/);
    await works(lab, bus);
  });

  test('says AUTH or REJECTED for a destination that the broker denies or lacks, and stays connected', async (lab) => {
    const bus = await lab.bus({ queues: ['fixed/queue'] });
    for (const [channel, code] of [
      ['locked/a', 'AUTH'],
      ['fixed/topic', 'REJECTED'],
      ['fixed/queue', 'REJECTED'],
    ]) {
      await fails(bus.publish(channel, 1), code, RegExp(channel));
      await fails(lab.collect(bus, channel), code, RegExp(channel));
      await fails(bus.declare(channel, { group: 'g' }), code, RegExp(channel));
      await bus.publish(channel, 1, { delivery: 'at-most-once' });
      await lab.reported(code, RegExp(channel));
    }
    await works(lab, bus);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  test('leaves nothing that keeps the process alive', async (lab) => {
    const args = [
      '--import',
      'tsx',
      'test/adapters/amqp1/fixtures/close-and-exit.ts',
      `${broker.url}?keepAlive=600000`,
      lab.id,
    ];
    expect(await run(process.execPath, args)).toBe('AUTH\nanswered\n');
  });
}
