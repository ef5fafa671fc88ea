import { createPrivateKey } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { credentials } from 'amqplib';
import { connect } from 'patchbus';
import { expect } from 'vitest';
import { certificates, temporaryFolder } from '../../../support/harness/index.js';
import { startClosingChild } from '../child.js';
import { arrived, dataOf, fails, range, until } from '../fixture.js';

async function works(t, bus) {
  await bus.respond(t.id, ({ data }) => data + 1);
  expect((await bus.request(t.id, 1)).data).toBe(2);
}

export function connecting(it) {
  it('connects by URL alone, with options in the query', async (t) => {
    const bus = await connect(`${t.broker.url}?exchange=${t.id}&persistent=false`);
    t.after(() => bus.close());
    const { messages } = await t.consumeRaw('a.b', t.id);
    await bus.publish('a/b', 1);
    expect((await arrived(messages, 1))[0].properties.deliveryMode).toBe(1);
  });

  it('uses TLS with a private authority and a client certificate', async (t) => {
    const { ca, client } = certificates();
    const tls = { ca: new TextEncoder().encode(ca.cert), cert: client.cert, key: client.key };
    await works(t, await t.bus({ url: t.broker.urls.amqps }, { tls }));
  });

  it('refuses a broker it cannot trust, and is refused without a trusted certificate', async (t) => {
    const { ca, client, untrusted } = certificates();
    const attempt = (tls) => t.bus({ url: t.broker.urls.amqps }, { tls });
    const own = { cert: client.cert, key: client.key };
    await fails(attempt({ ...own, ca: untrusted.ca.cert }), 'CONNECTION', /option "tls"/);
    await fails(attempt({ ...own, ca: ca.cert, servername: 'elsewhere.invalid' }), 'CONNECTION', /option "tls"/);
    await fails(attempt({ ca: ca.cert }), 'CONNECTION');
    await fails(attempt({ ca: ca.cert, cert: untrusted.client.cert, key: untrusted.client.key }), 'CONNECTION');
    await fails(t.bus({}, { tls: { ca: ca.cert } }), 'INVALID_OPTION', /amqps:/);
  });

  for (const query of ['frame_max=16384&channel_max=30', 'frameMax=16384&channelMax=30&locale=en_US']) {
    it(`negotiates ${query} and the heartbeat from the URL`, async (t) => {
      const proxy = await t.proxy();
      const sent = [];
      proxy.watch((bytes, direction) => direction === 'toBroker' && sent.push(bytes));
      await works(t, await t.bus({ url: `${proxy.url}?heartbeat=45&${query}` }));
      // The method connection.tune-ok, then the channels, the frame size and the heartbeat.
      expect(
        Buffer.concat(sent)
          .toString('hex')
          .match(/000a001f.{16}/g),
      ).toEqual(Array(2).fill('000a001f001e00004000002d'));
    });
  }

  it("gives up on a silent host after the URL's connection_timeout", async (t) => {
    const proxy = await t.proxy();
    proxy.stall();
    await fails(
      t.bus({ url: `${proxy.url}?connection_timeout=100` }, { connectTimeout: 600_000 }),
      'CONNECTION',
      /ETIMEDOUT/,
    );
  });

  it("logs in by the first of the URL's mechanisms that the broker offers", async (t) => {
    const proxy = await t.proxy();
    const sent = [];
    proxy.watch((bytes, direction) => direction === 'toBroker' && sent.push(bytes));
    await works(t, await t.bus({ url: `${proxy.url}?auth_mechanism=external&auth_mechanism=amqplain` }));
    expect(Buffer.concat(sent).includes('AMQPLAIN')).toBe(true);
    await fails(t.bus({ url: `${proxy.url}?auth_mechanism=EXTERNAL` }), 'AUTH', /EXTERNAL.*"auth_mechanism"/);
  });

  it('takes its TLS settings from the URL', async (t) => {
    const { ca, client, untrusted } = certificates();
    const keyfile = join(temporaryFolder('key'), 'key.pem');
    const encrypted = { type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'sesame' };
    await writeFile(keyfile, createPrivateKey(client.key).export(encrypted));
    const own = { cacertfile: ca.certFile, certfile: client.certFile, keyfile, password: 'sesame' };
    const attempt = (more) => t.bus({ url: `${t.broker.urls.amqps}?${new URLSearchParams({ ...own, ...more })}` });
    await works(t, await attempt({ verify: 'verify_peer', server_name_indication: 'localhost', depth: 2 }));
    await attempt({ cacertfile: untrusted.ca.certFile, verify: 'verify_none' });
    await fails(
      attempt({ cacertfile: untrusted.ca.certFile, server_name_indication: 'disable' }),
      'CONNECTION',
      /certificate/,
    );
    await fails(attempt({ server_name_indication: 'elsewhere.invalid' }), 'CONNECTION', /elsewhere/);
    await fails(attempt({ password: 'wrong' }), 'CONNECTION', /decrypt/);
    await fails(attempt({ keyfile: `${keyfile}.missing` }), 'INVALID_OPTION', /"keyfile".*ENOENT/);
    await writeFile(`${keyfile}.empty`, '');
    await fails(attempt({ cacertfile: `${keyfile}.empty` }), 'INVALID_OPTION', /"cacertfile".*PEM/);
  });

  it('keeps virtual hosts apart', async (t) => {
    const [root, shop] = await Promise.all([
      t.bus({ url: `${t.broker.url}/%2F` }),
      t.bus({ url: `${t.broker.url}/shop%2Feu` }),
    ]);
    const [atRoot, atShop] = await Promise.all([t.collect(root, t.id), t.collect(shop, t.id)]);
    await (await t.bus()).publish(t.id, 'root');
    await shop.publish(t.id, 'shop');
    await root.publish(t.id, 'end');
    expect([dataOf(await arrived(atRoot, 2)), dataOf(await arrived(atShop, 1))]).toEqual([['root', 'end'], ['shop']]);
  });

  it('fails with AUTH for a virtual host that is missing or forbidden', async (t) => {
    for (const vhost of ['nowhere', 'shop%2Feu']) {
      const error = await fails(t.bus({ url: t.url('app', vhost) }), 'AUTH', /virtual host/);
      expect(inspect(error, { depth: 10 })).not.toContain('secret');
    }
  });

  it('asks for credentials at each connection, and prefers them to those in the URL', async (t) => {
    const proxy = await t.proxy();
    let password = 'secret';
    const url = `amqp://nobody:wrong@${proxy.host}:${proxy.port}`;
    const bus = await t.bus({ url }, { credentials: async () => ({ username: 'rotating', password }) });
    await t.broker.ctl('change_password', 'rotating', 'n@w:/%ü');
    proxy.cut();
    await t.reported('CONNECTION');
    await t.reported('AUTH');
    password = 'n@w:/%ü';
    await works(t, bus);
  });

  it('passes native options to amqplib, but not its own recovery', async (t) => {
    const proxy = await t.proxy();
    const sent = [];
    proxy.watch((bytes, direction) => direction === 'toBroker' && sent.push(bytes));
    const native = { credentials: credentials.amqplain('app', 'secret'), clientProperties: { team: 'billing' } };
    await works(t, await t.bus({ url: `amqp://x:y@${proxy.host}:${proxy.port}`, native }, { clientId: 'till-1' }));
    for (const text of ['AMQPLAIN', 'billing', 'till-1 (publishing)', 'till-1 (consuming)']) {
      expect(Buffer.concat(sent).includes(text), text).toBe(true);
    }
    proxy.refuse();
    await fails(t.bus({ url: proxy.url, native: { recovery: true } }, { connectTimeout: 600_000 }), 'CONNECTION');
  });

  it('tries the next host when one refuses or stays silent', async (t) => {
    const [refusing, silent] = await Promise.all([t.proxy(), t.proxy()]);
    refusing.refuse();
    silent.stall();
    const hosts = [refusing, silent, t.broker].map(({ host, port }) => `${host}:${port}`);
    await works(t, await t.bus({ url: `amqp://${hosts.join(',')}` }, { connectTimeout: 9000 }));
    expect([refusing.attempts, silent.attempts]).toEqual([1, 1]);
  });

  it('leaves no socket open when it gives up on a silent broker', async (t) => {
    const proxy = await t.proxy();
    proxy.stall({ direction: 'toClient' });
    await fails(t.bus({ url: proxy.url }, { connectTimeout: 200 }), 'CONNECTION', /200 ms/);
    proxy.resume();
    await until(() => proxy.attempts === 1 && proxy.connections === 0);
  });

  it('notices a dead peer by its heartbeats, and carries on', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: proxy.url, keepAlive: 1000 });
    const received = await t.collect(bus, t.id, { group: 'g' });
    proxy.stall({ direction: 'toClient', onlyOpen: true });
    await until(() => t.errors.some(({ message }) => message.includes('Heartbeat timeout')));
    await bus.publish(t.id, 1);
    expect((await arrived(received, 1))[0].data).toBe(1);
    // On a busy machine, so short an interval may be missed again.
    await bus.close();
    await t.reported('CONNECTION');
  });

  it('loses no confirmed message when the connections are cut again and again', async (t) => {
    const proxy = await t.proxy();
    const bus = await t.bus({ url: proxy.url });
    const handled = new Set();
    const cuts = new Set([300, 900, 1500]);
    const handler = ({ data }) => handled.add(data) && cuts.delete(data) && proxy.cut();
    await bus.subscribe(t.id, handler, { group: 'g' });
    await Promise.all(range(2000).map((value) => bus.publish(t.id, value)));
    await until(() => handled.size === 2000);
    await t.reported('CONNECTION');
    expect([...handled]).toEqual(range(2000));
  });

  it('closes, and lets the process exit, although the connection is stalled', async (t) => {
    const proxy = await t.proxy();
    const child = startClosingChild(t, proxy.url);
    await arrived(child.lines, 1);
    proxy.stall();
    child.stdin.end();
    expect(await child.finished()).toEqual(['ready', 'TIMEOUT', 'closed']);
  });

  it("turns off Nagle's algorithm, and writes a burst in one piece", async (t) => {
    const proxy = await t.proxy();
    const sockets = [];
    const { setNoDelay } = Socket.prototype;
    Socket.prototype.setNoDelay = function (on) {
      if (on && this.remotePort === proxy.port) sockets.push(this);
      return setNoDelay.call(this, on);
    };
    const bus = await t.bus({ url: proxy.url }).finally(() => Object.assign(Socket.prototype, { setNoDelay }));
    expect(new Set(sockets).size).toBe(2);

    let writes = 0;
    const [publishing] = sockets;
    for (const name of ['_write', '_writev']) {
      const write = publishing[name];
      publishing[name] = (...args) => ++writes && write.apply(publishing, args);
    }
    await Promise.all(range(100).map((value) => bus.publish(t.id, value)));
    expect(writes).toBe(1);
  });

  it('works with the least permissions that the manual gives', async (t) => {
    const bus = await t.bus({ url: t.url('least') });
    await works(t, bus);
    await bus.declare(`${t.id}/jobs`, { group: 'g' });
    const received = await t.collect(bus, `${t.id}/jobs`, { group: 'g', exclusive: true });
    await bus.publish(`${t.id}/jobs`, 1);
    await arrived(received, 1);
  });
}
