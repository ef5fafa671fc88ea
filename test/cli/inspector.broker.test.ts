import { request } from 'node:http';
import { afterAll, describe, expect, it } from 'vitest';
import { thirdPartyClient, unique } from '../adapters/mqtt/fixture.js';
import { collect } from '../support/bus.js';
import { startMosquitto } from '../support/harness/index.js';
import { startChromium } from '../system/browser/chromium.js';
import { interrupt, numbers, open, started } from './command.js';

const broker = await startMosquitto({ users: { ada: 'hunter2' } });
afterAll(() => broker?.dispose());
const browser = await startChromium();

async function inspect(...flags) {
  const root = unique();
  const running = await started(['inspect', broker.url, `${root}/#`, ...flags]);
  await expect.poll(() => running.stdout).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[\w-]{32}\/\n$/);
  return { root, running, address: running.stdout.trim(), bus: await open(broker.url) };
}

async function visit(address) {
  const page = await browser.open(address);
  await page.setViewportSize({ width: 1280, height: 720 });
  const text = (selector) => () => page.locator(selector).textContent();
  await expect.poll(text('#state')).toBe('connected');
  return { page, text, previews: () => page.locator('#messages .preview').allTextContents() };
}

function ask(url, headers = {}, body = undefined) {
  return new Promise((resolve, reject) => {
    const method = body === undefined ? 'GET' : 'POST';
    request(url, { method, headers, agent: false }, (response) => resolve(response.destroy()))
      .on('error', reject)
      .end(body);
  });
}

describe.skipIf(!broker)("the inspector's server", () => {
  it('answers only with its token, its own Host and its own Origin', async () => {
    const { root, address, bus } = await inspect();
    const { origin, port } = new URL(address);
    const got = await collect(bus, root);
    const form = (data) => `channel=${root}&data=${data}`;
    const refused = await Promise.all([
      ask(`${origin}/`),
      ask(`${origin}/${'x'.repeat(32)}/events`),
      ask(address, { host: `rebound.example:${port}` }),
      ask(`${address}events`, { origin: 'http://other.example' }),
      ask(`${address}publish`, { origin: 'http://127.0.0.1:1' }, form('forged')),
      ask(`${address}publish`, {}, form('forged')),
    ]);
    expect(refused.map(({ statusCode }) => statusCode)).toEqual(Array(6).fill(403));
    expect((await ask(`${address}..%2fserver.ts`)).statusCode).toBe(404);
    expect((await ask(`${address}publish`, { origin }, form('x'.repeat(1024 ** 2)))).statusCode).toBe(400);
    expect((await ask(address)).headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/);
    await ask(`${address}publish`, { origin }, form('own'));
    await expect.poll(() => got.map(({ data }) => data)).toEqual(['own']);
  });
});

describe.skipIf(!broker || !browser)("the inspector's page", () => {
  it('shows hostile channels, headers and payloads as text', async () => {
    const { root, address, bus } = await inspect();
    const { page, text, previews } = await visit(address);
    const markup = '<img src=x onerror="document.title=1"><script>document.title=2</script>';
    const peer = await thirdPartyClient(broker.url);
    const properties = { userProperties: { [markup]: markup }, contentType: markup };
    await peer.publishAsync(`${root}/__proto__/${markup}`, markup, { qos: 1, properties });
    await expect.poll(text('#fields')).toContain(`${markup}${markup}`);
    await expect.poll(text('#tree')).toContain('<img src=x onerror=');

    const json = { contentType: 'application/json' };
    const shown = [
      [`${markup}\n\nevent: start\x1b\u202e`, {}, `${markup}\n\nevent: start\\u001b\\u202e`, ''],
      [
        Buffer.from('{"<b>":[12345678901234567890,{}]}'),
        json,
        '{\n  "<b>": [\n    12345678901234567890,\n    {}\n  ]\n}',
        '',
      ],
      [Buffer.from('{oops'), json, '{oops', 'does not fit its content type'],
      [Uint8Array.of(0, 255, 65), {}, '0000  00 ff 41                 ..A', ''],
      ['€'.repeat(500_000), {}, '€'.repeat(5461), 'Only the first 16 KiB'],
    ];
    for (const [data, options, payload, caveat] of shown) {
      await bus.publish(`${root}/a`, data, options);
      await expect.poll(text('#payload')).toBe(payload);
      expect(await text('#caveat')()).toContain(caveat);
    }
    await bus.publish(`${root}/a`, Buffer.from('['.repeat(4000) + ']'.repeat(4000)), json);
    await expect.poll(previews).toHaveLength(7);
    expect((await text('#payload')()).length).toBeLessThan(300_000);
    expect(await page.locator('nav, main, aside').locator('img, script').count()).toBe(0);
    expect(await page.content()).not.toContain('hunter2');
    expect([await page.title(), page.uncaught]).toEqual(['patchbus inspector', []]);
  });

  it('publishes, filters, picks a message and pauses', async () => {
    const { root, running, address, bus } = await inspect();
    const { page, text, previews } = await visit(address);
    const publish = async (channel) => {
      await page.getByLabel('Channel', { exact: true }).fill(channel);
      await page.getByRole('button', { name: 'Publish' }).click();
    };
    await page.getByLabel('Payload').fill('{"amount":120}');
    await page.getByLabel('Headers').fill('tenant=acme\n');
    await publish('a/#');
    await expect.poll(text('output')).toContain('wildcards');
    await publish(`${root}/orders`);
    await expect.poll(previews).toEqual(['{"amount":120}']);
    await bus.publish(`${root}/logs`, 'Hello');
    await expect.poll(previews).toEqual(['Hello', '{"amount":120}']);
    await page.locator('#messages button').last().click();
    expect(await text('#fields')()).toContain('tenantacme');

    const order = ['{"amount":120}'];
    for (const [query, found] of [
      ['(amount>=100)', order],
      ['hELL', ['Hello']],
      ['+/orders', order],
      ['(a>', []],
    ]) {
      await page.getByLabel('Filter').fill(query);
      await expect.poll(previews).toEqual(found);
    }
    expect(await text('#filter-error')()).toContain('filter');
    await page.locator('#tree .pick', { hasText: 'logs' }).click();
    await expect.poll(previews).toEqual(['Hello']);

    await page.getByRole('button', { name: 'Pause' }).click();
    await bus.publish(`${root}/logs`, 'Later');
    await expect.poll(text('#total')).toBe('3');
    expect(await previews()).toEqual(['Hello']);
    await page.getByRole('button', { name: 'Resume' }).click();
    await expect.poll(previews).toEqual(['Later', 'Hello']);

    expect((await interrupt(running)).code).toBe(0);
    await expect.poll(text('#state')).toBe('inspector stopped');
    expect(page.uncaught).toEqual([]);
  });

  it('samples a flood, says so, counts all of it, and takes nothing from a group or a responder', async () => {
    const { root, address, bus } = await inspect('--read-only');
    const [all, rare] = [await visit(address), await visit(address)];
    await bus.publish(`${root}/other`, 'hay');
    await expect.poll(rare.previews).toEqual(['hay']);
    await rare.page.getByLabel('Filter').fill('needle');
    await expect.poll(rare.previews).toEqual([]);
    const member = await collect(bus, `${root}/jobs`, { group: 'workers' });
    const flood = Promise.all(numbers(5000).map((n) => bus.publish(`${root}/jobs`, n === 2500 ? 'needle' : n)));
    await expect.poll(all.text('#sampling')).toMatch(/^Sampling: the list shows \d+ of the last [\d,]+ messages/);
    await flood;
    await expect.poll(all.text('#total')).toBe('5,001');
    await expect.poll(() => member.length).toBe(5000);
    await expect.poll(rare.previews).toEqual(['needle']);
    expect((await all.previews()).length).toBeLessThanOrEqual(200);

    await expect(bus.request(`${root}/ask`, 'anybody?', { timeout: 500 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    await expect.poll(all.previews).toContain('anybody?');
    expect(await all.page.locator('form').isVisible()).toBe(false);
    expect((await ask(`${address}publish`, { origin: new URL(address).origin }, 'channel=a')).statusCode).toBe(403);
  });
});
