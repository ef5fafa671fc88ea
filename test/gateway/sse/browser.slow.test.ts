import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { memory } from 'patchbus/memory';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startChromium } from '../../system/browser/chromium.js';
import { listen, open } from '../fixture.js';
import { get, startSse } from './client.js';

const browser = await startChromium();

async function site() {
  const server = createServer((_request, response) => response.end('<!doctype html>'));
  const origin = `http://127.0.0.1:${await listen(server)}`;
  return { server, origin, page: await browser.open(origin) };
}

/** Has the page open an EventSource, and returns what reads its log. */
async function follow(page, url, init = {}) {
  const log = await page.evaluateHandle(
    ([url, init]) => {
      const [source, log] = [new EventSource(url, init), []];
      source.onopen = () => log.push('open');
      source.onerror = () => log.push(source.readyState === EventSource.CLOSED ? 'gave up' : 'will retry');
      source.onmessage = ({ data, lastEventId }) => log.push({ ...JSON.parse(data), lastEventId });
      source.addEventListener('forged', () => log.push('forged'));
      return log;
    },
    [url, init],
  );
  return () => log.jsonValue();
}

describe.skipIf(!browser)("Chromium's EventSource", () => {
  it('gets one event for one message, whatever line ends its payload, id, headers or channel hold', async () => {
    const forgery = 'a\n\nevent: forged\rid: 9\r\ndata: {"channel":"forged"}\r\r\u2028\n\n';
    // No patchbus publisher can name such a channel, so it is sent as a third-party client would: past the bus's checks.
    const adapter = memory();
    const connections = [];
    const connect = async (context) => connections[connections.push(await adapter.connect(context)) - 1];
    const bus = await open({ name: adapter.name, url: adapter.url, connect });
    const { server, page } = await site();
    await startSse({ server, path: '/bus', authorize: () => true }, bus);
    const log = await follow(page, '/bus?pattern=news/+');
    await expect.poll(log).toEqual(['open']);
    await bus.publish('news/a', forgery, { id: forgery, key: forgery, headers: { [forgery]: forgery } });
    const body = Buffer.from('{\r\n\n"spread": true\n\n}');
    await connections[0].send({ kind: 'event', channel: `news/${forgery}`, body, headers: {}, confirm: true });
    await expect.poll(log).toEqual([
      'open',
      {
        channel: 'news/a',
        data: forgery,
        id: forgery,
        key: forgery,
        headers: { [forgery]: forgery },
        lastEventId: '',
      },
      { channel: `news/${forgery}`, data: { spread: true }, lastEventId: '' },
    ]);
  });

  it('reads from another origin with its cookie, if that lists the page', async () => {
    const { origin, page } = await site();
    await page.context().addCookies([{ name: 'session', value: '7', url: origin }]);
    const authenticate = ({ headers }) => headers.cookie === 'session=7';
    const [listing, other] = [await startSse({ origins: [origin], authenticate }), await startSse()];
    await expect.poll(await follow(page, `${listing.url}?pattern=a`, { withCredentials: true })).toEqual(['open']);
    await expect.poll(await follow(page, `${listing.url}?pattern=a`)).toEqual(['gave up']);
    await expect.poll(await follow(page, `${other.url}?pattern=a`)).toEqual(['gave up']);
  });

  it('comes back after the gateway had no room', async () => {
    const { server, page } = await site();
    const { bus, gateway, url } = await startSse({ server, path: '/bus', authorize: () => true, maxConnections: 1 });
    const occupant = await get(`${url}?pattern=a`);
    const log = await follow(page, '/bus?pattern=a&pattern=b');
    await expect.poll(log).toContain('will retry');
    occupant.response.destroy();
    await expect.poll(() => gateway.status().subscriptions).toBe(2);
    await bus.publish('a', 'at last');
    await expect.poll(async () => (await log()).at(-1).data).toBe('at last');
  });

  it("shows the example's events, as curl does", async () => {
    const env = { ...process.env, PORT: '0' };
    const example = spawn(process.execPath, ['--import', 'tsx', 'examples/sse.ts'], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    onTestFinished(() => void example.kill('SIGKILL'));
    const exited = once(example, 'exit');
    const [line] = await Promise.race([once(example.stdout, 'data'), exited]);
    const [, home, events] = /Open (\S+) .*'(.+)'/.exec(line);
    const curl = spawn('curl', ['-q', '-sN', '--noproxy', '*', events]);
    onTestFinished(() => void curl.kill());
    const curlExited = once(curl, 'exit');
    let printed = '';
    curl.stdout.on('data', (chunk) => {
      printed += chunk;
    });
    const page = await browser.open(home);
    await expect.poll(() => page.textContent('p')).toMatch(/^clock\/utc: \d{4}-/);
    await expect.poll(() => printed).toMatch(/^data: \{"channel":"clock\/utc","data":\{"time":/m);
    example.kill();
    expect([(await exited)[0], (await curlExited)[0], page.uncaught]).toEqual([0, 0, []]);
  });
});
