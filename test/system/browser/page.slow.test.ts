import { createServer } from 'node:http';
import { build } from 'esbuild';
import { describe, expect, it } from 'vitest';
import { thirdPartyServer } from '../../adapters/websocket/third-party-server.js';
import { arrived, collect, dataOf, listen, portOf, start } from '../../gateway/fixture.js';
import { startChromium } from './chromium.js';

const browser = await startChromium();
const { outputFiles } = await build({
  stdin: {
    contents: "export * from './src/browser.ts'; export * from './adapters/websocket/browser.ts';",
    resolveDir: '.',
  },
  bundle: true,
  globalName: 'patchbus',
  write: false,
});

/** A page whose global `patchbus` is the browser entry, with a gateway on the server that it came from. */
async function site(options = {}) {
  const server = createServer(({ url }, response) =>
    response.end(
      url === '/patchbus.js'
        ? outputFiles[0].text
        : '<!doctype html><meta charset="utf-8"><script src="/patchbus.js"></script>',
    ),
  );
  const origin = `http://127.0.0.1:${await listen(server)}`;
  const { bus, gateway } = await start({ server, path: '/bus', authorize: () => true, ...options });
  return { origin, server, bus, gateway, url: gateway.url, page: await browser.open(origin) };
}

const outcomeOf = (page, options, connectOptions = undefined) =>
  page.evaluate(
    ([options, connectOptions]) =>
      patchbus.connect(patchbus.websocket(options), connectOptions).then(
        (bus) => bus.close().then(() => 'in'),
        ({ code }) => code,
      ),
    [options, connectOptions],
  );

describe.skipIf(!browser)('in Chromium', () => {
  it('carries bytes, streams replies, and bridges local events', async () => {
    const { bus, url, page } = await site();
    await bus.respond('reverse', ({ data }) => data.reverse());
    await bus.respond('count', async function* ({ data }) {
      for (let value = 0; value < data; value++) yield value;
    });
    await bus.subscribe('clicks/+', ({ data }) => bus.publish('server/thanks', data));
    const results = await page.evaluate(async (url) => {
      const bus = await patchbus.connect(url);
      const { data: bytes } = await bus.request('reverse', Uint8Array.of(0, 128, 255));
      const sum = await bus.requestMany('count', 100).reduce((total, { data }) => total + data, 0);
      const events = new patchbus.EventAdmin();
      await patchbus.bridge(events, bus, { outbound: ['clicks/*'], inbound: ['server/*'] });
      const thanks = events.stream('server/thanks').first();
      events.postEvent('clicks/buy', { item: 'tea' });
      const { properties } = await thanks;
      await bus.close();
      return [bytes instanceof Uint8Array && [...bytes], sum, properties.item];
    }, url);
    expect([results, page.uncaught]).toEqual([[[255, 128, 0], 4950, 'tea'], []]);
  });

  it('has memory://, and names the schemes it has when given another', async () => {
    const { page } = await site();
    const results = await page.evaluate(async () => {
      const bus = await patchbus.connect('memory://');
      await bus.respond('double', ({ data }) => data * 2);
      return [(await bus.request('double', 4)).data, await patchbus.connect('mqtt://127.0.0.1').catch(String)];
    });
    expect(results).toEqual([8, expect.stringMatching(/use ws:\/\/, wss:\/\/, memory:\/\//)]);
  });

  it('sees a refused token or origin as AUTH, and what it cannot set as UNSUPPORTED', async () => {
    const { origin, url, page } = await site({ authenticate: ({ token }) => token === 'right' });
    const [elsewhere, listing] = [await start(), await start({ origins: [origin] })];
    expect([
      await outcomeOf(page, { url, token: 'right' }),
      await outcomeOf(page, { url, token: 'wrong' }),
      await outcomeOf(page, { url: elsewhere.gateway.url }),
      await outcomeOf(page, { url: listing.gateway.url }),
      await outcomeOf(page, { url: `${url}/nothing` }),
      await outcomeOf(page, { url, headers: { a: 'b' } }),
      await outcomeOf(page, { url }, { tls: {} }),
    ]).toEqual(['in', 'AUTH', 'AUTH', 'in', 'CONNECTION', 'UNSUPPORTED', 'UNSUPPORTED']);
  });

  it('sends its cookie, and a fresh token after the gateway has restarted', async () => {
    const { origin, page } = await site();
    const seen = [];
    const options = {
      origins: [origin],
      authenticate: ({ token, headers }) => seen.push(`${token} ${headers.cookie}`),
    };
    const { bus, gateway } = await start(options);
    await page.context().addCookies([{ name: 'session', value: '7', url: origin }]);
    await page.evaluate(async (url) => {
      let issued = 0;
      await patchbus.connect(patchbus.websocket({ url, token: () => `token-${++issued}` }));
    }, gateway.url);
    await gateway.close();
    await start({ ...options, port: portOf(gateway) }, bus);
    expect(await arrived(seen, 2)).toEqual(['token-1 session=7', expect.stringMatching(/^token-(?!1 )\d+ session=7$/)]);
  });

  it("leaves a group's message to another member when its page dies mid-message", async () => {
    const { bus, url, page } = await site();
    const begun = await collect(bus, 'begun');
    await page.evaluate(async (url) => {
      const bus = await patchbus.connect(url);
      await bus.subscribe('jobs', () => bus.publish('begun', 1).then(() => new Promise(() => {})), { group: 'tabs' });
    }, url);
    await bus.publish('jobs', 'half done');
    await arrived(begun, 1);
    const successor = await collect(bus, 'jobs', { group: 'patchbus-client-tabs' });
    await page.close();
    expect(dataOf(await arrived(successor, 1))).toEqual(['half done']);
  });

  it('stays connected on heartbeats alone, and gives up on a gateway that sends none', async () => {
    const { url, page } = await site({ heartbeat: 400 });
    const welcome = { type: 'welcome', capabilities: {}, heartbeat: 700, sendWindow: 1, maxFrameBytes: 1024 };
    const dead = await thirdPartyServer((ws) =>
      ws.once('message', () => ws.pause() ?? ws.send(JSON.stringify(welcome))),
    );
    const results = await page.evaluate(
      async (urls) => {
        const [alive, silent] = [await patchbus.connect(urls[0]), await patchbus.connect(urls[1])];
        const { message } = await new Promise((resolve) => silent.on('error', resolve));
        return [message, alive.status().state, alive.status().counters.reconnects];
      },
      [url, dead.url],
    );
    expect(results).toEqual([expect.stringContaining('nothing came for 2100 ms'), 'connected', 0]);
  });

  it('follows a plain feed', async () => {
    const { page } = await site();
    const server = await thirdPartyServer((ws) => ws.on('message', (data, binary) => ws.send(data, { binary })));
    const received = await page.evaluate(async (url) => {
      const plain = { channel: 'echo', onOpen: ({ send }) => send({ op: 'hello' }) };
      const bus = await patchbus.connect(patchbus.websocket({ url, plain }));
      const messages = await bus.stream('echo');
      for (const data of ['text', Uint8Array.of(65)]) await bus.publish('echo', data);
      return messages
        .limit(3)
        .map(({ data }) => (data instanceof Uint8Array ? [...data] : data))
        .toArray();
    }, server.url);
    expect([received, server.frames]).toEqual([
      [{ op: 'hello' }, 'text', [65]],
      ['{"op":"hello"}', 'text', [65]],
    ]);
  });
});
