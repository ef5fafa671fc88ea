import { connect } from 'patchbus';
import { websocket } from 'patchbus/websocket';
import { describe, expect, it } from 'vitest';
import { Origins } from '../../src/gateway/access/origins.js';
import { failureOf, portOf, start } from './fixture.js';
import { upgradeStatus } from './native/raw-client.js';

/** The headers are only text: every connection goes to the gateway on loopback. */
const outcome = (gateway, headers) =>
  connect(websocket({ url: gateway.url, headers })).then(
    (bus) => bus.close().then(() => 'in'),
    ({ code }) => code,
  );

describe('origins', () => {
  it('lets in same-origin pages and programs, and no other page', async () => {
    let asked = 0;
    const { gateway } = await start({ authenticate: () => ++asked });
    const port = portOf(gateway);
    expect(await outcome(gateway, {})).toBe('in');
    expect(await outcome(gateway, { origin: `http://127.0.0.1:${port}` })).toBe('in');
    expect(await outcome(gateway, { origin: `http://localhost:${port}`, host: `LOCALHOST:${port}` })).toBe('in');
    for (const origin of ['https://other.example', 'http://127.0.0.1:1', `http://localhost:${port}`, 'null', 'x']) {
      expect(await outcome(gateway, { origin })).toBe('AUTH');
    }
    expect(asked).toBe(3);
  });

  it('says how to let a page in, and answers another origin without the subprotocol with 403', async () => {
    const { bus, gateway } = await start();
    const origin = 'https://other.example';
    const { message } = await failureOf(connect(websocket({ url: gateway.url, headers: { origin } })));
    expect(message).toMatch(/Add its origin to the gateway's "origins"/);
    expect(bus.log.join()).toContain(origin);
    expect(await upgradeStatus(gateway.url, [], { origin })).toBe(403);
  });

  it('is not fooled by a name that has been pointed at loopback', async () => {
    const { gateway } = await start();
    for (const name of ['rebound.example', '127.0.0.1.rebound.example', 'localhost.rebound.example']) {
      const host = `${name}:${portOf(gateway)}`;
      expect(await outcome(gateway, { origin: `http://${host}`, host })).toBe('AUTH');
    }
  });

  it('lets in the listed origins, however they are spelt, or all', async () => {
    const { gateway } = await start({ origins: ['https://App.example:443', 'capacitor://localhost'] });
    const outcomes = [
      'https://app.example',
      'capacitor://localhost',
      'http://app.example',
      'https://app.example.x',
    ].map((origin) => outcome(gateway, { origin }));
    expect(await Promise.all(outcomes)).toEqual(['in', 'in', 'AUTH', 'AUTH']);
    expect(await outcome((await start({ origins: '*' })).gateway, { origin: 'null' })).toBe('in');
  });

  it('takes any name for the same origin on a connection that did not arrive on loopback', () => {
    const allows = (origin, host) =>
      new Origins([]).allow({ headers: { origin, host }, socket: { localAddress: '192.0.2.1' } });
    expect(allows('https://app.example', 'app.example')).toBe(true);
    expect(allows('http://app.example:8080', 'app.example:8080')).toBe(true);
    expect(allows('https://app.example:8443', 'app.example')).toBe(false);
    expect(allows('https://app.example', 'x@app.example')).toBe(false);
    expect(allows('https://app.example', undefined)).toBe(false);
  });
});
