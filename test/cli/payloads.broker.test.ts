import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, it } from 'vitest';
import { unique } from '../adapters/mqtt/fixture.js';
import { collect } from '../support/bus.js';
import { startMosquitto } from '../support/harness/index.js';
import { ended, interrupt, numbers, open, patchbus, started } from './command.js';

const broker = await startMosquitto();
afterAll(() => broker?.dispose());
const url = broker?.url;

const asJson = { contentType: 'application/json' };
const gzipped = { ...asJson, headers: { 'content-encoding': 'gzip' } };
const [NEAR, EXACT] = ['{"id":9007199254740992}', '{"id":9007199254740993}'];

describe.skipIf(!broker)('sub and request', () => {
  it('filter and print exactly, after decompressing', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const args = ['sub', url, channel, '--count', '1', '--filter', '(id=9007199254740993)'];
    const running = await Promise.all([[], ['--json'], ['--no-newline']].map((more) => started([...args, ...more])));
    await bus.publish(channel, gzipSync(EXACT).subarray(0, 20), gzipped);
    for (const json of [NEAR, EXACT]) await bus.publish(channel, gzipSync(json), gzipped);
    const [plain, json, saved] = await Promise.all(running.map(ended));
    expect(plain.stdout).toBe(`${EXACT}\n`);
    expect(json.stdout).toContain(`"data":${EXACT},`);
    expect(saved.stdout).toBe(gzipSync(EXACT).toString());
    expect(plain.stderr).toMatch(/--filter left out a message .* cannot be read/);
    expect(plain.stderr).not.toContain('bigIntegers');
  });

  it('send and print a request exactly', async () => {
    const [channel, bus] = [unique(), await open(url, { bigIntegers: 'bigint' })];
    await bus.respond(channel, ({ data }) => data);
    expect(await patchbus(['request', url, channel, EXACT])).toEqual({ code: 0, stdout: `${EXACT}\n`, stderr: '' });
  });

  it('name the flag for a body that is too large, and summarise its repeats', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const running = await started(['sub', url, channel, '--count', '1', '--max-bytes', '100', '--json']);
    await Promise.all(numbers(50).map(() => bus.publish(channel, 'x'.repeat(101))));
    await bus.publish(channel, gzipSync('x'.repeat(101)), gzipped);
    const { stdout, stderr } = await ended(running);
    expect(JSON.parse(stdout)).toMatchObject({ encoding: 'base64', error: expect.stringContaining('decompressed') });
    expect(stderr.match(/raise --max-bytes/g)).toHaveLength(21);
    expect(stderr).toContain('And 29 more like it');
  });
});

describe.skipIf(!broker)('relay', () => {
  it('filters and carries exactly', async () => {
    const [from, to, bus] = [unique(), unique(), await open(url)];
    const got = await collect(bus, to);
    const running = await started(['relay', url, url, from, '--to', to, '--filter', '(id=9007199254740993)']);
    for (const json of [NEAR, EXACT]) await bus.publish(from, Buffer.from(json), asJson);
    await expect.poll(() => got.map(({ body }) => Buffer.from(body).toString())).toEqual([EXACT]);
    expect((await interrupt(running)).stderr).toMatch(
      /Carried 1 message\. Left out 1 message as not matching --filter/,
    );
  });

  it('fails if it could carry nothing', async () => {
    const [channel, bus] = [unique(), await open(url)];
    const running = await started(['relay', url, 'memory://', channel, '--max-bytes', '10']);
    await bus.publish(channel, 'x'.repeat(11));
    await expect.poll(() => running.stderr).toContain('the limit is 10');
    expect(await interrupt(running)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('Could not carry 1 message'),
    });
  });
});
