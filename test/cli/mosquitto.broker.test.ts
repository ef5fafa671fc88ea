import { acceptRedrives } from 'patchbus/jobs';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { unique } from '../adapters/mqtt/fixture.js';
import { collect } from '../support/bus.js';
import { certificates, startMosquitto, startProxy } from '../support/harness/index.js';
import { start } from '../support/processes.js';
import { CLI, ended, fileOf, interrupt, launch, numbers, open, patchbus, started } from './command.js';

const broker = await startMosquitto({ users: { ada: 'hunter2' }, tls: { requireClientCertificate: true } });
afterAll(() => broker?.dispose());
const url = broker?.url;

const dataOf = (messages) => () => messages.map(({ data }) => data);
const fill = (bus, channel, values) => Promise.all(values.map((value) => bus.publish(channel, value)));

/** Runs the command on a pseudo-terminal, whose screen is `stdout` and whose keyboard is the child's stdin. */
function onTerminal(...args) {
  const host = 'import os, pty, sys; sys.exit(os.WEXITSTATUS(pty.spawn(sys.argv[1:])))';
  return start('python3', ['-c', host, process.execPath, CLI, ...args]);
}

/** A group that the broker keeps for one client id, with `values` waiting in it. */
async function waitingGroup(values) {
  const [channel, clientId] = [unique(), unique()];
  const member = await open(url, { clientId });
  await member.declare(channel, { group: 'g' });
  await fill(member, channel, values);
  await member.close();
  return {
    args: ['sub', url, channel, '--group', 'g', '--client-id', clientId],
    rest: async () => collect(await open(url, { clientId }), channel, { group: 'g' }),
  };
}

describe.skipIf(!broker)('pub', () => {
  it('sends JSON as it was written, with headers and key, to the URL in the environment', async () => {
    const channel = unique();
    const got = await collect(await open(url), channel);
    const args = ['pub', channel, '{"id": 12345678901234567890}', '-H', 'a=b=c', '--key', 'k'];
    expect(await patchbus(args, { env: { PATCHBUS_URL: url } })).toEqual({ code: 0, stdout: '', stderr: '' });
    await expect.poll(() => got).toMatchObject([{ contentType: 'application/json', headers: { a: 'b=c' }, key: 'k' }]);
    expect(Buffer.from(got[0].body).toString()).toBe('{"id": 12345678901234567890}');
  });

  it('sends the lines of a Windows file in order, and its bytes with --raw', async () => {
    const channel = unique();
    const got = await collect(await open(url), channel);
    const bytes = Buffer.from(`\ufeff${numbers(800).join('\r\n\r\n')}\r\nKöln\r\n`, 'utf16le');
    const { code, stderr } = await patchbus(['pub', url, channel, '--lines', '--file', fileOf(bytes)]);
    expect([code, stderr]).toEqual([0, expect.stringContaining('Published 801 messages.')]);
    await patchbus(['pub', url, channel, '--raw'], { input: bytes });
    await expect.poll(dataOf(got)).toEqual([...numbers(800), 'Köln', new Uint8Array(bytes)]);
  });

  it('stops at a line it cannot read, and goes on from there without a repeat', async () => {
    const channel = unique();
    const got = await collect(await open(url), channel);
    const args = ['pub', url, channel, '--lines', '--file', fileOf(Buffer.from('a\nb\nK\xf6ln\nd', 'latin1'))];
    expect(await patchbus(args)).toMatchObject({ code: 8, stderr: expect.stringMatching(/Line 3 .*--start-line 3/) });
    await patchbus([...args, '--start-line', '3', '--encoding', 'latin1']);
    await expect.poll(dataOf(got)).toEqual(['a', 'b', 'Köln', 'd']);
  });

  it('names the line that the broker did not confirm, while the input is still open', async () => {
    const [channel, proxy] = [unique(), await startProxy(broker)];
    onTestFinished(() => proxy.close());
    const through = url.replace(`:${broker.port}`, `:${proxy.port}`);
    const pub = launch(['pub', through, channel, '--lines', '--timeout', '2000']);
    const got = await collect(await open(url), channel);
    let answered = 0;
    proxy.watch((bytes, direction) => (answered += direction !== 'toBroker' && bytes[0] === 0x40));
    pub.child.stdin.write('one\n');
    await expect.poll(() => [got.length, answered]).toEqual([1, 1]);
    await proxy.close();
    pub.child.stdin.write('\ntwo\n');
    expect(await ended(pub)).toMatchObject({ code: 5, stderr: expect.stringContaining('Line 3 was not confirmed.') });
  });

  it('connects over TLS with a client certificate', async () => {
    const [channel, { ca, client }] = [unique(), await certificates()];
    const got = await collect(await open(url), channel);
    const files = ['--tls-ca', ca.certFile, '--tls-cert', client.certFile, '--tls-key', client.keyFile];
    expect(await patchbus(['pub', broker.urls.mqtts, channel, 'x', ...files])).toMatchObject({ code: 0, stderr: '' });
    await expect.poll(dataOf(got)).toEqual(['x']);
  });

  it('tells a wrong password from a broker that is away, and shows neither password', async () => {
    const proxy = await startProxy(broker);
    const away = url.replace(`:${broker.port}`, `:${proxy.port}`);
    await proxy.close();
    const runs = await Promise.all(
      [url.replace('hunter2', 'hunter3'), away].map((to) => patchbus(['pub', to, 'a', 'x'])),
    );
    expect(runs.map(({ code }) => code)).toEqual([4, 3]);
    for (const { stderr } of runs) expect(stderr).toMatch(/^patchbus: (?!.*hunter).*\n$/);
  });
});

describe.skipIf(!broker)('sub', () => {
  it('prints JSON lines that keep long numbers, binary and undecodable payloads', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const sub = await started(['sub', url, `${channel}/#`, '--json', '--count', '4']);
    const json = { contentType: 'application/json', id: 'i' };
    await bus.publish(channel, Buffer.from('{\n  "n": 12345678901234567890\n}'), { ...json, headers: { a: 'b' } });
    await fill(bus, channel, ['two\nlines', Uint8Array.of(0, 255)]);
    await bus.publish(channel, Buffer.from('{oops'), json);
    const { code, stdout } = await ended(sub);
    const [first, ...rest] = stdout.trimEnd().split('\n');
    expect(first).toBe(
      `{"channel":"${channel}","data":{"n": 12345678901234567890},"headers":{"a":"b"},"contentType":"application/json","id":"i"}`,
    );
    expect(rest.map((line) => JSON.parse(line))).toMatchObject([
      { data: 'two\nlines', headers: {} },
      { data: 'AP8=', encoding: 'base64' },
      { data: btoa('{oops'), encoding: 'base64', error: expect.stringContaining('JSON') },
    ]);
    expect(code).toBe(0);
  });

  it('pipes what passes the filter untouched, and ends cleanly on Ctrl-C', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const sub = await started(['sub', url, `${channel}/+`, '-v', '--filter', `(|(n>=2)(event.topics=${channel}/raw))`]);
    await bus.publish(`${channel}/a`, Buffer.from('{oops'), { contentType: 'application/json' });
    await fill(bus, `${channel}/a`, [{ n: 1 }, { n: 2 }]);
    await bus.publish(`${channel}/raw`, '\x1b[2J');
    await expect.poll(() => sub.stdout).toBe(`${channel}/a {"n":2}\n${channel}/raw \x1b[2J\n`);
    expect(await interrupt(sub)).toMatchObject({ code: 0, stderr: expect.stringMatching(/^.*Subscribed.*\n$/) });
  });

  it('leaves in the group what --count does not need, and refuses where it could not', async () => {
    const { args, rest } = await waitingGroup(numbers(10));
    expect(await patchbus([...args, '--count', '3'])).toMatchObject({ code: 0, stdout: '1\n2\n3\n' });
    await expect.poll(dataOf(await rest())).toEqual(numbers(7, 4));
    const anonymous = await patchbus([...args.slice(0, -2), '--count', '3']);
    expect(anonymous).toMatchObject({ code: 2, stderr: expect.stringContaining('--client-id') });
  });

  it('acknowledges nothing when the pipe is closed, and ends quietly', async () => {
    const { args, rest } = await waitingGroup(numbers(5));
    const sub = launch([...args, '--quiet']);
    sub.child.stdout.destroy();
    expect(await ended(sub)).toMatchObject({ code: 0, stderr: '' });
    await expect.poll(dataOf(await rest())).toEqual(numbers(5));
  });

  it('leaves messages in the broker while its reader stalls', async () => {
    const { args, rest } = await waitingGroup(numbers(3).map((n) => `${n}`.repeat(2_000_000)));
    const sub = launch(args);
    await new Promise((resolve) => sub.child.stdout.once('data', () => resolve(sub.child.stdout.pause())));
    const exited = new Promise((resolve) => sub.child.on('exit', resolve));
    sub.child.kill('SIGTERM');
    expect(await exited).toBe(143);
    const got = await rest();
    await expect.poll(() => got.map(({ data }) => data[0])).toEqual(['1', '2', '3']);
  });
});

describe.skipIf(!broker)('on a terminal', () => {
  it('sub escapes control characters and bytes that are not text', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const sub = onTerminal('sub', url, channel);
    await expect.poll(() => sub.stdout).toContain('Subscribed');
    await fill(bus, channel, ['\x1b]0;title\x07\x9b2J\u202e\r\nKöln', Uint8Array.of(0x1b, 0xff, 0x5c, 0x41)]);
    const expected = ['\\u001b]0;title\\u0007\\u009b2J\\u202e\\r\\nKöln', '\\x1b\\xff\\x5cA', ''];
    await expect.poll(() => sub.stdout.split('\r\n').slice(1)).toEqual(expected);
    sub.child.stdin.write('\x03');
    expect(await sub.exited).toBe(0);
  });

  it('pub shows its progress in place, and says where Ctrl-C stopped it', async () => {
    const pub = onTerminal('pub', url, unique(), '--lines', '--file', fileOf('x\n'.repeat(5_000_000)));
    await expect
      .poll(() => pub.stdout.split('\r\x1b[K').at(-1))
      .toMatch(/^[1-9][\d,]+ messages so far, .*\/s, \d+% read$/);
    pub.child.stdin.write('\x03');
    expect(await pub.exited).toBe(130);
    expect(pub.stdout.split('\r\x1b[K').at(-1)).toMatch(/^patchbus: (Interrupted.*--start-line \d+|Line \d+ was not)/);
  });
});

describe.skipIf(!broker)('request', () => {
  it('prints one reply or many, and has exit codes for a failed and a missing responder', async () => {
    const [channel, bus] = [unique(), await open(url)];
    await bus.respond(`${channel}/add`, ({ data }) => data.a + data.b);
    await bus.respond(`${channel}/fail`, () => Promise.reject(new Error('no\n\x1b[2Jluck')));
    await bus.respond(`${channel}/count`, async function* () {
      yield* numbers(3);
    });
    const ask = (name, args = [], input = '') => patchbus(['request', url, `${channel}/${name}`, ...args], { input });
    expect(await ask('add', [], '{"a":1,"b":2}\r\n')).toEqual({ code: 0, stdout: '3\n', stderr: '' });
    expect(await ask('count', ['--many'])).toEqual({ code: 0, stdout: '1\n2\n3\n', stderr: '' });
    expect(await ask('fail')).toMatchObject({ code: 7, stderr: expect.stringMatching(/^[ -~]*luck[ -~]*\n$/) });
    expect(await ask('nobody')).toMatchObject({ code: 6, stdout: '' });
  });
});

describe.skipIf(!broker)('gateway and relay', () => {
  it('carry messages to a gateway that checks its token and its channels', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const gateway = await started(['gateway', 'memory://', '--port', '0', '--allow', 'iot/*'], {
      PATCHBUS_GATEWAY_TOKEN: 'sesame',
    });
    await expect.poll(() => gateway.stdout).toMatch(/^ws:.*\n$/);
    const address = `${gateway.stdout.trim()}?token=sesame`;
    await expect(open(`${address}x`)).rejects.toMatchObject({ code: 'AUTH' });
    const client = await open(address);
    for (const pattern of ['#', 'iot/#', '+/a'])
      await expect(collect(client, pattern)).rejects.toMatchObject({ code: 'AUTH' });
    const got = await collect(client, 'iot/+');

    const relay = await started(['relay', url, `${address}`, `${channel}/*`, '--to', 'iot/*']);
    await bus.publish(`${channel}/hall`, { celsius: 21 }, { headers: { a: 'b' } });
    await expect.poll(() => got).toMatchObject([{ channel: 'iot/hall', data: { celsius: 21 }, headers: { a: 'b' } }]);
    const { code, stderr } = await interrupt(relay);
    expect([code, stderr]).toEqual([0, expect.stringContaining('Carried 1 message.')]);
    expect(stderr).not.toMatch(/hunter2|sesame/);
    await client.close();
    expect((await interrupt(gateway)).code).toBe(0);
  });

  it('gateway --read-only lets clients only subscribe', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const gateway = await started(['gateway', url, '--port', '0', '--read-only']);
    await expect.poll(() => gateway.stdout).toMatch(/^ws:.*\n$/);
    const client = await open(gateway.stdout.trim());
    const got = await collect(client, channel);
    await expect(client.publish(channel, 1)).rejects.toMatchObject({ code: 'AUTH' });
    await bus.publish(channel, 2);
    await expect.poll(dataOf(got)).toEqual([2]);
  });
});

describe.skipIf(!broker)('redrive', () => {
  it('hands dead letters back to their group, and prints their number', async () => {
    const [channel, group, clientId] = [unique(), unique(), unique()];
    const failing = await open(url, { clientId });
    failing.on('error', () => {});
    const deadLetters = await collect(failing, `dead-letter/${group}`);
    await failing.subscribe(channel, () => Promise.reject(new Error('down')), { group, retry: false });
    await fill(failing, channel, [1, 2]);
    await expect.poll(() => deadLetters.length).toBe(2);
    await failing.close();

    expect(await patchbus(['redrive', url, group, '--client-id', clientId])).toMatchObject({ code: 0, stdout: '2\n' });
    const recovered = await open(url, { clientId });
    const done = await collect(recovered, channel, { group });
    await acceptRedrives(recovered, group);
    await expect.poll(dataOf(done)).toEqual([1, 2]);
  });
});
