import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } from 'kafkajs';
import { connect } from 'patchbus';
import { expect } from 'vitest';
import { certificates, startProxy } from '../../../support/harness/index.js';
import { arrived, dataOf, eventually, fails, until } from '../lab.js';
import { API, tapSockets } from '../sockets.js';

export const USERS = { app: 'se,cr=et:/@ü', tenant: 'tenant-secret', least: 'least-secret' };

const withoutUser = (url) => url.replace(/\/\/.*@/, '//');

async function echo(lab, bus, suffix = 'a') {
  const received = await lab.collect(bus, suffix, { group: lab.group });
  await bus.publish(lab.channel(suffix), 1);
  expect(dataOf(await arrived(received, 1))).toEqual([1]);
}

/** A server on loopback that answers everything with these bytes. */
async function impostor(lab, answer) {
  const server = createServer((socket) => socket.on('error', () => {}).on('data', () => socket.write(answer)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  lab.atEnd(() => server.close());
  return `127.0.0.1:${server.address().port}`;
}

/** The tenant may do everything but this. */
async function forbid(lab, resourceType, resourceName, ...operations) {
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
  await lab.admin.createAcls({ acl });
  const filter = { ...entry, operation: AclOperationTypes.ANY, permissionType: AclPermissionTypes.DENY };
  await eventually(async () => expect((await lab.admin.describeAcls(filter)).resources).toHaveLength(1));
}

const asTenant = (lab, options) =>
  lab.bus({ url: lab.broker.urls.sasl, ...options }, { credentials: { username: 'tenant', password: USERS.tenant } });

export function connecting(test) {
  test('connects by URL alone', async (lab) => {
    const bus = await connect(`${lab.broker.url}?partitions=2`);
    lab.atEnd(() => bus.close());
    await echo(lab, bus);
    expect(await lab.partitions(lab.topic('a'))).toHaveLength(2);
  });

  test('connects over TLS by kafkas://, or by the option tls', async (lab) => {
    const tls = { ca: certificates().ca.cert };
    await echo(lab, await lab.bus({ url: lab.broker.urls.ssl }, { tls }));
    await echo(lab, await lab.bus({ url: lab.broker.urls.ssl.replace('kafkas', 'kafka') }, { tls }), 'b');
    await echo(lab, await lab.bus({ url: lab.broker.urls.ssl, native: { ssl: tls } }), 'c');
  });

  test('refuses a certificate that it does not trust, or that is for another host', async (lab) => {
    const { ca, untrusted } = certificates();
    for (const tls of [undefined, { ca: untrusted.ca.cert }, { ca: ca.cert, servername: 'other.invalid' }]) {
      expect((await fails(lab.bus({ url: lab.broker.urls.ssl }, { tls }), 'CONNECTION')).message).toContain('"tls"');
    }
  });

  test('presents a client certificate where the broker demands one', async (lab) => {
    const { ca, client } = certificates();
    const url = lab.broker.urls.saslSsl;
    await fails(lab.bus({ url }, { tls: { ca: ca.cert } }), 'CONNECTION');
    await echo(lab, await lab.bus({ url }, { tls: { ca: ca.cert, cert: client.cert, key: client.key } }));
  });

  for (const sasl of ['plain', 'scram-sha-256', 'scram-sha-512']) {
    test(`logs in with ${sasl} as the URL's user, and fails with AUTH on a wrong password`, async (lab) => {
      const url = `${lab.broker.urls.sasl}?sasl=${sasl}`;
      const bus = await lab.bus({ url });
      await echo(lab, bus);
      expect(JSON.stringify(bus.status())).not.toMatch(/app|se%2C/);
      const error = await fails(lab.bus({ url }, { credentials: { username: 'app', password: 'mistaken' } }), 'AUTH');
      expect(inspect(error, { depth: 9 })).not.toContain('mistaken');
    });
  }

  test('asks for the credentials again whenever the broker demands a new login', async (lab) => {
    const tap = tapSockets();
    let asked = 0;
    let password = USERS.app;
    const credentials = () => ++asked && { username: 'app', password };
    // The broker's sessions last a minute, so this makes each last two seconds.
    const native = { ...tap.native, reauthenticationThreshold: 58_000 };
    const bus = await lab.bus({ url: withoutUser(lab.broker.urls.sasl), native }, { credentials });
    await until(() => asked >= 2);
    expect(tap.sockets).toHaveLength(1);

    password = 'expired';
    await lab.reported('CONNECTION');
    await lab.reported('AUTH');
    password = USERS.app;
    await echo(lab, bus);
  });

  test("passes kafkajs's own SASL settings through", async (lab) => {
    const sasl = { mechanism: 'scram-sha-512', username: 'app', password: USERS.app };
    await echo(lab, await lab.bus({ url: withoutUser(lab.broker.urls.sasl), native: { sasl } }));
  });

  test('says what to check when the port wants TLS, a login, or no login', async (lab) => {
    const { ssl, sasl, kafka } = lab.broker.urls;
    for (const url of [ssl.replace('kafkas', 'kafka'), withoutUser(sasl)]) {
      expect((await fails(lab.bus({ url }), 'CONNECTION')).message).toContain('kafkas:// or a user and password');
    }
    expect((await fails(lab.bus({ url: kafka.replace('//', '//app:x@') }), 'AUTH')).message).toContain('uses SASL');
  });

  test('connects through any broker in its URL, and survives a server that is not Kafka', async (lab) => {
    const [garbled, silent] = await Promise.all([impostor(lab, Buffer.alloc(16, 0xff)), impostor(lab, '')]);
    expect((await fails(lab.bus({ url: `kafka://${garbled}` }), 'CONNECTION')).message).toContain("Kafka's protocol");
    await fails(lab.bus({ url: `kafka://${silent}` }, { connectTimeout: 200 }), 'CONNECTION');
    await echo(lab, await lab.bus({ url: `kafka://${silent},${garbled},${lab.address}` }));
  });

  test('goes on to the address that the cluster advertises', async (lab) => {
    const proxy = await startProxy(lab.broker.url);
    const bus = await lab.bus({ url: proxy.url });
    await proxy.close();
    await echo(lab, bus);
  });

  test('takes it calmly when the broker closes an idle socket', async (lab) => {
    const tap = tapSockets();
    const bus = await lab.bus({ native: tap.native });
    await bus.publish(lab.channel('a'), 0);
    const { socket } = tap.sent(API.produce)[0];
    await once(socket.end(), 'end');
    await echo(lab, bus);
    expect(bus.status().counters.reconnects).toBe(0);
  });

  test('fails with AUTH on a forbidden topic or group, and only there', async (lab) => {
    const { ALL, WRITE, READ } = AclOperationTypes;
    await Promise.all(['hidden', 'readOnly', 'writeOnly'].map((name) => lab.createTopic(name)));
    await forbid(lab, AclResourceTypes.TOPIC, lab.topic('hidden'), ALL);
    await forbid(lab, AclResourceTypes.TOPIC, lab.topic('readOnly'), WRITE);
    await forbid(lab, AclResourceTypes.TOPIC, lab.topic('writeOnly'), READ);
    await forbid(lab, AclResourceTypes.GROUP, `${lab.group}-2`, ALL);
    const bus = await asTenant(lab);
    await Promise.all([
      fails(bus.publish(lab.channel('hidden'), 1), 'AUTH'),
      fails(bus.publish(lab.channel('readOnly'), 1), 'AUTH'),
      bus.publish(lab.channel('writeOnly'), 1),
      fails(lab.collect(bus, 'hidden'), 'AUTH'),
      fails(lab.collect(bus, 'writeOnly'), 'AUTH'),
      fails(lab.collect(bus, 'writeOnly', { group: `${lab.group}-3` }), 'AUTH'),
      fails(
        bus.respond(lab.channel('writeOnly'), () => 1),
        'AUTH',
      ),
      fails(lab.collect(bus, 'readOnly', { group: `${lab.group}-2` }), 'AUTH'),
      fails(bus.declare(lab.channel('readOnly'), { group: `${lab.group}-2` }), 'AUTH'),
    ]);
    const received = await lab.collect(bus, '+', { group: lab.group });
    expect((await lab.reported('AUTH')).message).toContain(lab.topic('writeOnly'));
    await lab.write('readOnly', 0, [2]);
    expect(dataOf(await arrived(received, 1))).toEqual([2]);
  });

  test('sets few timers while idle, prints nothing, and leaves nothing open after close()', async (lab) => {
    const program = lab.startFixture('idle', lab.broker.url, lab.prefix);
    expect([await program.exited, program.stderr, program.lines.length]).toEqual([0, '', 1]);
    const { wakeUps, open } = JSON.parse(program.lines[0]);
    expect(open).toEqual([]);
    // Left alone, kafkajs sets more than a thousand for each socket.
    expect(wakeUps).toBeLessThan(150);
  });
}

/** These need a cluster without the library's topics. */
export function onABareCluster(test) {
  test("works without the library's topics where it may create none, and says what cannot", async (lab) => {
    await lab.createTopic('a.old');
    const bus = await lab.bus({ createTopics: false });
    await bus.declare(lab.channel('a/+'), { group: lab.group });
    await lab.createTopic('a.new');
    await bus.publish(lab.channel('a/new'), 1);
    expect(dataOf(await arrived(await lab.collect(bus, 'a/+', { group: lab.group }), 1))).toEqual([1]);
    const declared = bus.declare(lab.channel('b/+'), { group: lab.group });
    expect((await fails(declared, 'UNSUPPORTED')).message).toContain('_patchbus.groups');

    await Promise.all([lab.createTopic('echo'), lab.createTopic('replies')]);
    await bus.respond(lab.channel('echo'), ({ data }) => data);
    expect((await fails(bus.request(lab.channel('echo')), 'UNSUPPORTED')).message).toContain('_patchbus.replies');
    expect((await bus.request(lab.channel('echo'), 2, { replyTo: lab.channel('replies') })).data).toBe(2);
    expect((await lab.admin.listTopics()).filter((topic) => topic.includes('patchbus'))).toEqual([]);
  });
}
