import { inspect } from 'node:util';
import { connect } from 'patchbus';
import { websocket } from 'patchbus/websocket';
import { describe, expect, it } from 'vitest';
import { startProxy } from '../support/harness/index.js';
import { arrived, codeOf, codesOf, failureOf, open, reconnected, start } from './fixture.js';
import { RawClient } from './native/raw-client.js';

async function recording(options = {}) {
  const requests = [];
  return { requests, ...(await start({ authenticate: (request) => requests.push(request), ...options })) };
}

describe('authenticate', () => {
  it('gets the token, which is in neither the URL nor the headers of the upgrade, nor in status()', async () => {
    const { gateway, requests } = await recording();
    const buses = [
      await open(websocket({ url: `${gateway.url}?tenant=a`, token: 'hush-1' })),
      await open(`${gateway.url}?token=hush-2&tenant=a`),
      await open(`${gateway.url}?tenant=a`, { credentials: { password: 'hush-3' } }),
    ];
    expect(requests.map(({ token }) => token)).toEqual(['hush-1', 'hush-2', 'hush-3']);
    expect(requests.map(({ url }) => url)).toEqual(Array(3).fill('/?tenant=a'));
    expect(requests[0].headers.authorization).toBe('Bearer hush-1');
    expect(inspect([requests.map(({ rawHeaders }) => rawHeaders), buses.map((bus) => bus.status())])).not.toMatch(
      /hush/,
    );
  });

  it('gets a user name and password from the URL or from credentials', async () => {
    const { gateway, requests } = await recording();
    await open(gateway.url.replace('//', '//ada:p%40ss:word@'));
    await open(gateway.url, { credentials: async () => ({ username: 'Zoë', password: 'ü' }) });
    expect(requests.map(({ username, password, token }) => [username, password, token])).toEqual([
      ['ada', 'p@ss:word', undefined],
      ['Zoë', 'ü', undefined],
    ]);
    expect(await codeOf(connect(gateway.url, { credentials: { username: 'a:b' } }))).toBe('AUTH');
  });

  it("gets the upgrade's own cookie and Authorization header", async () => {
    const { gateway, requests } = await recording();
    await open(websocket({ url: gateway.url, headers: { cookie: 'session=7', authorization: 'Bearer by-header' } }));
    expect([requests[0].headers.cookie, requests[0].token]).toEqual(['session=7', 'by-header']);
  });

  it.each([undefined, null, false, ''])('refuses with AUTH when it returns %s', async (falsy) => {
    const { gateway } = await start({ authenticate: async () => falsy });
    const error = await failureOf(connect(websocket({ url: gateway.url, token: 'hush' })));
    expect(error.code).toBe('AUTH');
    expect(inspect(error, { depth: 9 })).not.toMatch(/hush/);
  });

  it('is given a fresh token on every reconnection, and the client keeps trying after a refusal', async () => {
    const tokens = [];
    const { gateway } = await start({ authenticate: ({ token }) => tokens.push(token) && token !== 't2' });
    const proxy = await startProxy(gateway.url);
    let issued = 0;
    const bus = await open(websocket({ url: proxy.url, token: async () => `t${++issued}` }));
    proxy.cut();
    await reconnected(bus);
    expect([tokens, codesOf(bus.errors)]).toEqual([
      ['t1', 't2', 't3'],
      ['CONNECTION', 'AUTH'],
    ]);
    await bus.close();
    await proxy.close();
  });

  it('is not reached when the token function fails or returns no token', async () => {
    const { gateway, requests } = await recording();
    for (const token of [() => Promise.reject(new Error('offline')), () => undefined, () => 'two\nlines']) {
      expect(await codeOf(connect(websocket({ url: gateway.url, token })))).toBe('AUTH');
    }
    expect(requests).toEqual([]);
  });

  it('refuses when it throws, tells the client nothing, and reports it without the token', async () => {
    const { bus, gateway } = await start({
      authenticate({ token }) {
        throw new Error(`database at 127.0.0.9 rejected ${token}`);
      },
    });
    const error = await failureOf(connect(websocket({ url: gateway.url, token: 'hush' })));
    expect([error.code, inspect(error, { depth: 9 })]).toEqual(['AUTH', expect.not.stringMatching(/database/)]);
    expect(bus.errors[0].message).toMatch(/"authenticate" failed.*database at 127.0.0.9 rejected …/);
    expect(inspect([bus.errors, bus.log], { depth: 9 })).not.toMatch(/hush/);
  });

  it('refuses when it does not answer, and a client that says no hello is dropped', async () => {
    const { bus, gateway } = await start({ accessTimeout: 1000, authenticate: () => new Promise(() => {}) });
    const silent = await RawClient.open(gateway.url);
    expect(await codeOf(connect(gateway.url))).toBe('AUTH');
    expect((await arrived(bus.errors, 1))[0].message).toMatch(/did not answer within 1000 ms/);
    expect((await silent.closed).code).toBe(4408);
    await expect.poll(() => gateway.status().connections).toBe(0);
  });

  it('survives a client that resets its socket meanwhile, which keeps its slot until the hook is done', async () => {
    const answers = [];
    const { bus, gateway } = await start({ authenticate: () => new Promise((resolve) => answers.push(resolve)) });
    const proxy = await startProxy(gateway.url);
    const client = await RawClient.open(proxy.url);
    client.send({ type: 'hello' });
    await arrived(answers, 1);
    await proxy.close();
    await client.closed;
    expect(gateway.status().connections).toBe(1);
    answers[0]('late');
    await expect.poll(() => gateway.status().connections).toBe(0);
    expect(bus.errors).toEqual([]);
  });
});
