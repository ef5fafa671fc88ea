import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } from 'kafkajs';
import { connect } from 'patchbus';
import { expect } from 'vitest';
import { certificates, startProxy } from '../../../support/harness/index.js';
import { arrived, dataOf, eventually, fails, until } from '../fixture.js';
import { API, spyOnSockets } from '../socket-spy.js';

export const USERS = { app: 'se,cr=et:/@ü', tenant: 'tenant-secret', least: 'least-secret' };

const withoutUser = (url) => url.replace(/\/\/.*@/, '//');

async function echo(fixture, bus, suffix = 'a') {
  const received = await fixture.collect(bus, suffix, { group: fixture.group });
  await bus.publish(fixture.channel(suffix), 1);
  expect(dataOf(await arrived(received, 1))).toEqual([1]);
}

/** A server on loopback that answers everything with these bytes. */
async function fakeServer(fixture, answer) {
  const server = createServer((socket) => socket.on('error', () => {}).on('data', () => socket.write(answer)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  fixture.onCleanup(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

/** Allows the user "tenant" every operation on a resource except these. Returns a function that allows them too. */
async function forbid(fixture, resourceType, resourceName, ...operations) {
  const entry = {
    resourceType,
    resourceName,
    resourcePatternType: ResourcePatternTypes.LITERAL,
    principal: 'User:tenant',
    host: '*',
  };
  const acl = [
    { ...entry, operation: AclOperationTypes.ALL, permissionType: AclPermissionTypes.ALLOW },
    ...operations.map((operation) => ({ ...entry, operation, permissionType: AclPermissionTypes.DENY })),
  ];
  await fixture.admin.createAcls({ acl });
  const filter = { ...entry, operation: AclOperationTypes.ANY, permissionType: AclPermissionTypes.DENY };
  await eventually(async () => expect((await fixture.admin.describeAcls(filter)).resources).toHaveLength(1));
  return () => fixture.admin.deleteAcls({ filters: [filter] });
}

export const hide = (fixture, topic) => forbid(fixture, AclResourceTypes.TOPIC, topic, AclOperationTypes.ALL);

export const asTenant = (fixture, options) =>
  fixture.bus(
    { url: fixture.broker.urls.sasl, ...options },
    { credentials: { username: 'tenant', password: USERS.tenant } },
  );

export function connecting(test) {
  test('connects by URL alone', async (fixture) => {
    const bus = await connect(`${fixture.broker.url}?partitions=2`);
    fixture.onCleanup(() => bus.close());
    await echo(fixture, bus);
    expect(await fixture.partitions(fixture.topic('a'))).toHaveLength(2);
  });

  test('connects over TLS by kafkas://, or by the option tls', async (fixture) => {
    const tls = { ca: certificates().ca.cert };
    await echo(fixture, await fixture.bus({ url: fixture.broker.urls.ssl }, { tls }));
    await echo(fixture, await fixture.bus({ url: fixture.broker.urls.ssl.replace('kafkas', 'kafka') }, { tls }), 'b');
    await echo(fixture, await fixture.bus({ url: fixture.broker.urls.ssl, native: { ssl: tls } }), 'c');
  });

  test('refuses a certificate that it does not trust, or that is for another host', async (fixture) => {
    const { ca, untrusted } = certificates();
    for (const tls of [undefined, { ca: untrusted.ca.cert }, { ca: ca.cert, servername: 'other.invalid' }]) {
      expect((await fails(fixture.bus({ url: fixture.broker.urls.ssl }, { tls }), 'CONNECTION')).message).toContain(
        '"tls"',
      );
    }
  });

  test('presents a client certificate where the broker demands one', async (fixture) => {
    const { ca, client } = certificates();
    const url = fixture.broker.urls.saslSsl;
    await fails(fixture.bus({ url }, { tls: { ca: ca.cert } }), 'CONNECTION');
    await echo(fixture, await fixture.bus({ url }, { tls: { ca: ca.cert, cert: client.cert, key: client.key } }));
  });

  for (const sasl of ['plain', 'scram-sha-256', 'scram-sha-512']) {
    test(`logs in with ${sasl} as the URL's user, and fails with AUTH on a wrong password`, async (fixture) => {
      const url = `${fixture.broker.urls.sasl}?sasl=${sasl}`;
      const bus = await fixture.bus({ url });
      await echo(fixture, bus);
      expect(JSON.stringify(bus.status())).not.toMatch(/app|se%2C/);
      const error = await fails(
        fixture.bus({ url }, { credentials: { username: 'app', password: 'mistaken' } }),
        'AUTH',
      );
      expect(inspect(error, { depth: 9 })).not.toContain('mistaken');
    });
  }

  test('asks for the credentials again whenever the broker demands a new login', async (fixture) => {
    const spy = spyOnSockets();
    let asked = 0;
    let password = USERS.app;
    const credentials = () => ++asked && { username: 'app', password };
    // The broker's sessions last a minute, so this makes each last two seconds.
    const native = { ...spy.native, reauthenticationThreshold: 58_000 };
    const bus = await fixture.bus({ url: withoutUser(fixture.broker.urls.sasl), native }, { credentials });
    await until(() => asked >= 2);
    expect(spy.sockets).toHaveLength(1);

    password = 'expired';
    await fixture.reported('CONNECTION');
    await fixture.reported('AUTH');
    password = USERS.app;
    await echo(fixture, bus);
  });

  test("passes kafkajs's own SASL settings through", async (fixture) => {
    const sasl = { mechanism: 'scram-sha-512', username: 'app', password: USERS.app };
    await echo(fixture, await fixture.bus({ url: withoutUser(fixture.broker.urls.sasl), native: { sasl } }));
  });

  test('says what to check when the port wants TLS, a login, or no login', async (fixture) => {
    const { ssl, sasl, kafka } = fixture.broker.urls;
    for (const url of [ssl.replace('kafkas', 'kafka'), withoutUser(sasl)]) {
      expect((await fails(fixture.bus({ url }), 'CONNECTION')).message).toContain('kafkas:// or a user and password');
    }
    expect((await fails(fixture.bus({ url: kafka.replace('//', '//app:x@') }), 'AUTH')).message).toContain('uses SASL');
  });

  test('connects through any broker in its URL, and survives a server that is not Kafka', async (fixture) => {
    const [garbled, silent] = await Promise.all([fakeServer(fixture, Buffer.alloc(16, 0xff)), fakeServer(fixture, '')]);
    expect((await fails(fixture.bus({ url: `kafka://${garbled}` }), 'CONNECTION')).message).toContain(
      "Kafka's protocol",
    );
    await fails(fixture.bus({ url: `kafka://${silent}` }, { connectTimeout: 200 }), 'CONNECTION');
    await echo(fixture, await fixture.bus({ url: `kafka://${silent},${garbled},${fixture.address}` }));
  });

  test('goes on to the address that the cluster advertises', async (fixture) => {
    const proxy = await startProxy(fixture.broker.url);
    const bus = await fixture.bus({ url: proxy.url });
    await proxy.close();
    await echo(fixture, bus);
  });

  test('does not reconnect when the broker closes an idle socket', async (fixture) => {
    const spy = spyOnSockets();
    const bus = await fixture.bus({ native: spy.native });
    await bus.publish(fixture.channel('a'), 0);
    const { socket } = spy.sent(API.produce)[0];
    await once(socket.end(), 'end');
    await echo(fixture, bus);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  test('fails with AUTH on a forbidden topic or group, and only there', async (fixture) => {
    const { ALL, WRITE, READ } = AclOperationTypes;
    await Promise.all(['hidden', 'readOnly', 'writeOnly'].map((name) => fixture.createTopic(name)));
    await forbid(fixture, AclResourceTypes.TOPIC, fixture.topic('hidden'), ALL);
    await forbid(fixture, AclResourceTypes.TOPIC, fixture.topic('readOnly'), WRITE);
    await forbid(fixture, AclResourceTypes.TOPIC, fixture.topic('writeOnly'), READ);
    await forbid(fixture, AclResourceTypes.GROUP, `${fixture.group}-2`, ALL);
    const bus = await asTenant(fixture);
    await Promise.all([
      fails(bus.publish(fixture.channel('hidden'), 1), 'AUTH'),
      fails(bus.publish(fixture.channel('readOnly'), 1), 'AUTH'),
      bus.publish(fixture.channel('writeOnly'), 1),
      fails(fixture.collect(bus, 'hidden'), 'AUTH'),
      fails(fixture.collect(bus, 'writeOnly'), 'AUTH'),
      fails(fixture.collect(bus, 'writeOnly', { group: `${fixture.group}-3` }), 'AUTH'),
      fails(
        bus.respond(fixture.channel('writeOnly'), () => 1),
        'AUTH',
      ),
      fails(fixture.collect(bus, 'readOnly', { group: `${fixture.group}-2` }), 'AUTH'),
      fails(bus.declare(fixture.channel('readOnly'), { group: `${fixture.group}-2` }), 'AUTH'),
    ]);
    const received = await fixture.collect(bus, '+', { group: fixture.group });
    expect((await fixture.reported('AUTH')).message).toContain(fixture.topic('writeOnly'));
    await fixture.write('readOnly', 0, [2]);
    expect(dataOf(await arrived(received, 1))).toEqual([2]);
  });

  test('sets few timers while idle, prints nothing, and leaves nothing open after close()', async (fixture) => {
    const program = fixture.startProgram('idle', fixture.broker.url, fixture.prefix);
    expect([await program.exited, program.stderr, program.lines.length]).toEqual([0, '', 1]);
    const { wakeUps, open } = JSON.parse(program.lines[0]);
    expect(open).toEqual([]);
    // Left alone, kafkajs sets more than a thousand for each socket.
    expect(wakeUps).toBeLessThan(150);
  });
}

/** These need a cluster without the library's topics. */
export function withoutLibraryTopics(test) {
  test("works without the library's topics where it may create none, and says what cannot", async (fixture) => {
    await fixture.createTopic('a.old');
    const bus = await fixture.bus({ createTopics: false });
    await bus.declare(fixture.channel('a/+'), { group: fixture.group });
    await fixture.createTopic('a.new');
    await bus.publish(fixture.channel('a/new'), 1);
    expect(dataOf(await arrived(await fixture.collect(bus, 'a/+', { group: fixture.group }), 1))).toEqual([1]);
    const declared = bus.declare(fixture.channel('b/+'), { group: fixture.group });
    expect((await fails(declared, 'UNSUPPORTED')).message).toContain('_patchbus.groups');

    await Promise.all([fixture.createTopic('echo'), fixture.createTopic('replies')]);
    await bus.respond(fixture.channel('echo'), ({ data }) => data);
    expect((await fails(bus.request(fixture.channel('echo')), 'UNSUPPORTED')).message).toContain('_patchbus.replies');
    expect((await bus.request(fixture.channel('echo'), 2, { replyTo: fixture.channel('replies') })).data).toBe(2);
    expect((await fixture.admin.listTopics()).filter((topic) => topic.includes('patchbus'))).toEqual([]);
  });
}
