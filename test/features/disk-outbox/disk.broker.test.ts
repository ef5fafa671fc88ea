import { cp, readdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { connect } from 'patchbus';
import { memory } from 'patchbus/memory';
import { diskOutbox } from 'patchbus/outbox';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { startMosquitto, startProxy, temporaryFolder } from '../../support/harness/index.js';
import { root, start, startScript } from '../../support/processes.js';

const broker = await startMosquitto({ users: { app: 'secret' }, config: ['max_packet_size 100000'] });
afterAll(() => broker?.dispose());

const numbers = (stdout, outcome) =>
  [...stdout.matchAll(new RegExp(`^${outcome} (\\d+)\\n`, 'gm'))].map(([, n]) => Number(n));
const utf8 = (text) => new TextEncoder().encode(text);

async function unreachable() {
  const proxy = await startProxy(broker);
  onTestFinished(() => proxy.close());
  proxy.refuse();
  return proxy;
}

describe('the folder of a disk outbox', () => {
  it('is read completely in format 1', async () => {
    const folder = temporaryFolder('outbox');
    await cp(join(root, 'test/features/disk-outbox/format-1'), folder, { recursive: true });
    await using outbox = await diskOutbox(folder);
    await outbox.append([{ channel: 'new', body: utf8(''), headers: {} }]);
    expect((await outbox.read(10)).map(({ message }) => message)).toEqual([
      {
        channel: 'orders/created',
        body: utf8('{"id":7}'),
        contentType: 'application/json',
        headers: { trace: 'ü' },
        key: 'k',
        id: 'first',
      },
      { channel: 'images/raw', body: Uint8Array.of(0, 255), headers: {}, retain: true, expiresAt: 4102444800000 },
      { channel: 'orders/deleted', body: utf8('null'), headers: {}, tombstone: true },
      { channel: 'new', body: utf8(''), headers: {} },
    ]);
    const refused = [];
    for await (const { message, reason } of outbox.refused()) refused.push([message.channel, message.body, reason]);
    expect(refused).toEqual([['forbidden', utf8('no'), 'AUTH: not allowed']]);
    expect(outbox.status()).toMatchObject({ queued: 4, setAside: 1 });
  });

  it.each([
    ['a later format', 'format', 'UNSUPPORTED', /format "2".*Upgrade/],
    ["another program's database", 'theirs', 'INVALID_OPTION', /folder of its own/],
  ])('is refused and left alone if it holds %s', async (_, key, code, text) => {
    const database = new ClassicLevel(temporaryFolder('outbox'));
    await database.put(key, '2');
    await database.close();
    await expect(diskOutbox(database.location)).rejects.toEqual(failure(code, text));
    await database.open();
    expect(await database.iterator().all()).toEqual([[key, '2']]);
    await database.close();
  });

  it('stays locked after a second try in the same process, by whatever path', async () => {
    const [folder, alias] = [temporaryFolder('outbox'), join(temporaryFolder('outbox'), 'alias')];
    await symlink(folder, alias);
    const outbox = await diskOutbox(folder);
    await expect(diskOutbox(folder)).rejects.toEqual(failure('REJECTED', /in use/));
    const script = `new (require('classic-level').ClassicLevel)(process.argv[1]).open()
      .then(() => console.log('opened'), (error) => console.log(error.cause.code))`;
    const other = start(process.execPath, ['-e', script, folder]);
    await other.exited;
    await expect.poll(() => other.stdout.trim()).toBe('LEVEL_LOCKED');
    await expect(diskOutbox(alias)).rejects.toEqual(failure('REJECTED', /in use/));
    await outbox.close();
    await using _next = await diskOutbox(alias);
    await outbox.close();
    await expect(diskOutbox(folder)).rejects.toEqual(failure('REJECTED', /in use/));
  });

  it.each(['', '\0\0\0\x02{]', '\0\0\0\x02{}'])(
    'sets aside the damaged record %j, and sends the rest',
    async (damage) => {
      const [folder, adapter] = [temporaryFolder('outbox'), memory()];
      const first = await diskOutbox(folder);
      await first.append(['0', '1', '2'].map((text) => ({ channel: 'a', body: utf8(text), headers: {} })));
      const [, { position }] = await first.read(3);
      await first.close();
      const database = new ClassicLevel(folder);
      await database.put(`q/${position}`, damage);
      await database.close();

      const received = await collect(await openBus(adapter), 'a');
      const outbox = await diskOutbox(folder);
      const bus = await openBus(adapter, { outbox });
      await expect.poll(() => dataOf(received)).toEqual([0, 2]);
      expect(bus.errors).toEqual([failure('DECODE', /damaged/)]);
      const refused = [];
      for await (const { message, reason } of outbox.refused()) refused.push([message.body, reason]);
      expect(refused).toEqual([[utf8(damage), expect.stringMatching(/^DECODE: /)]]);
      await outbox.discard(position);
      await expect.poll(() => outbox.status()).toEqual({ queued: 0, setAside: 0, bytes: 0 });
    },
  );

  it('says so if damage to its latest writes has cost messages, and gives the rest', async () => {
    const folder = temporaryFolder('outbox');
    await cp(join(root, 'test/features/disk-outbox/format-1'), folder, { recursive: true });
    const log = await readFile(join(folder, '000006.log'));
    log[60] ^= 255;
    await writeFile(join(folder, '000006.log'), log);
    await using outbox = await diskOutbox(folder);
    await expect(outbox.read(10)).rejects.toEqual(failure('DECODE', /109 damaged bytes.*may be lost/));
    expect(await outbox.read(10)).toHaveLength(2);
  });

  it('is refused and left alone if it holds other files, or is a file', async () => {
    const folder = temporaryFolder('outbox');
    await writeFile(join(folder, '000001.log'), 'a diary');
    await expect(diskOutbox(folder)).rejects.toEqual(failure('INVALID_OPTION'));
    await expect(diskOutbox(join(folder, '000001.log'))).rejects.toEqual(failure('REJECTED', /Cannot open the outbox/));
    expect(await readdir(folder)).toEqual(['000001.log']);
  });
});

describe.skipIf(!broker)('a disk outbox in front of Mosquitto', () => {
  it('delivers in order across kills, offline and online, and locks out a second process', async () => {
    const [folder, proxy] = [temporaryFolder('outbox'), await unreachable()];
    const received = await collect(await openBus(broker.url), 'kills', { dedupe: true });
    const stored = [];
    for (const [round, url] of [proxy.url, proxy.url, broker.url].entries()) {
      const publisher = startScript(
        'test/features/disk-outbox/publisher.ts',
        url,
        folder,
        'kills',
        `${round}000000`,
        '10',
      );
      await expect.poll(() => numbers(publisher.stdout, 'stored').length).toBeGreaterThan(100);
      await expect(diskOutbox(folder)).rejects.toEqual(failure('REJECTED', /in use, by another process/));
      publisher.child.kill('SIGKILL');
      await publisher.exited;
      stored.push(...numbers(publisher.stdout, 'stored'));
    }
    await (await connect(broker.url, { outbox: await diskOutbox(folder) })).close();
    // A kill may fall between a write and its line of output.
    await expect.poll(() => received.map(({ data }) => data.n).filter((n) => stored.includes(n))).toEqual(stored);
  });

  it('rejects a publish whose write fails, and keeps the messages stored before and after it', async () => {
    const [folder, proxy] = [temporaryFolder('outbox'), await unreachable()];
    // A limit on the size of files cuts a write short as a full disk does, and needs no privileges.
    const script = [
      '--import',
      'tsx',
      'test/features/disk-outbox/publisher.ts',
      proxy.url,
      folder,
      'full',
      '0',
      '10000',
    ];
    const publisher = start('sh', ['-c', 'ulimit -f 1000; exec "$@"', 'sh', process.execPath, ...script]);
    await expect.poll(() => numbers(publisher.stdout, 'OVERFLOW').length).toBeGreaterThan(2);
    publisher.child.kill('SIGKILL');
    await publisher.exited;

    const stored = numbers(publisher.stdout, 'stored');
    const received = await collect(await openBus(broker.url), 'full');
    await (await connect(broker.url, { outbox: await diskOutbox(folder) })).close();
    await expect.poll(() => received.map(({ data }) => data.n).slice(0, stored.length)).toEqual(stored);
    expect(stored.length).toBeGreaterThan(10);
  });

  it.each([
    ['5', 'TOO_LARGE'],
    ['3.1.1', 'REJECTED'],
  ])('sets aside an oversized message under version %s, where the refusal is %s', async (version, code) => {
    const [outbox, channel] = [await diskOutbox(temporaryFolder('outbox')), `large-${code}`];
    const received = await collect(await openBus(broker.url), channel);
    const bus = await openBus(`${broker.url}?version=${version}`, { outbox, reconnect: { delay: 1 } });
    await Promise.all(range(5).map((n) => bus.publish(channel, n === 2 ? 'x'.repeat(200_000) : n)));
    await expect.poll(() => [...new Set(dataOf(received))]).toEqual([0, 1, 3, 4]);
    await expect.poll(() => outbox.status()).toMatchObject({ queued: 0, setAside: 1 });
    expect(bus.errors.filter((error) => error.code !== 'CONNECTION')).toEqual([failure(code, /set aside/)]);
  });

  it('keeps a channel that the ACL forbids, sends the others, and sends it in order once it is allowed', async () => {
    const acl = 'user app\ntopic readwrite #\nuser limited\ntopic readwrite open/#';
    const guarded = await startMosquitto({ users: { app: 'secret', limited: 'secret' }, acl });
    onTestFinished(() => guarded.dispose());
    const folder = temporaryFolder('outbox');
    const outbox = await diskOutbox(folder);
    const stored = (channel, count) => range(count).map((n) => ({ channel, body: utf8(`${n}`), headers: {} }));
    await outbox.append([...stored('closed/a', 1500), ...stored('open/a', 100)]);
    const peer = await openBus(guarded.url);
    const [open, closed] = [await collect(peer, 'open/a'), await collect(peer, 'closed/a')];

    const logger = { warn() {}, error() {} };
    const limited = await openBus(guarded.url.replace('app:', 'limited:'), { outbox, logger });
    await expect.poll(() => dataOf(open)).toEqual(range(100));
    await limited.close({ timeout: 600_000 });
    expect(limited.errors[0]).toEqual(failure('AUTH', /"closed\/a".*Allow this client/));
    expect([outbox.status(), closed]).toMatchObject([{ queued: 1500, setAside: 0 }, []]);

    await openBus(guarded.url, { outbox: await diskOutbox(folder), logger });
    await expect.poll(() => dataOf(closed)).toEqual(range(1500));
  });

  it('still fails to connect with a wrong password', async () => {
    const outbox = await diskOutbox(temporaryFolder('outbox'));
    await expect(connect(broker.url.replace('secret', 'wrong'), { outbox })).rejects.toEqual(failure('AUTH'));
  });
});
