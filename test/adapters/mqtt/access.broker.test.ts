import { inspect } from 'node:util';
import { connect } from 'patchbus';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { certificates, startMosquitto } from '../../support/harness/index.js';
import { unique, watchedProxy } from './fixture.js';

const PASSWORD = 'p@ss/w#rd?:%';
const broker = await startMosquitto({
  users: { app: PASSWORD, narrow: 'secret' },
  acl: 'user app\ntopic readwrite #\nuser narrow\ntopic readwrite allowed/#',
  config: ['max_packet_size 100000'],
  tls: { requireClientCertificate: true },
  websocket: true,
});
afterAll(() => broker?.dispose());

const { ca, client, untrusted } = broker ? await certificates() : {};
const identity = { cert: client?.cert, key: client?.key };
const connectError = (target, options) =>
  connect(target, options).then(
    (bus) => bus.close(),
    (error) => error,
  );

describe.skipIf(!broker)('MQTT transports', () => {
  it.each(['mqtt', 'mqtts', 'mqtt+ws', 'mqtt+wss'])('publishes, shares and answers over %s://', async (scheme) => {
    const tls = /(tt|ws)s$/.test(scheme) ? { ca: ca.cert, ...identity } : undefined;
    const [bus, name] = [await openBus(broker.urls[scheme], { tls }), unique()];
    const received = await collect(bus, name, { group: 'g' });
    await bus.respond(`${name}-echo`, ({ data }) => data);
    await Promise.all(range(100).map((n) => bus.publish(name, n)));
    expect((await bus.request(`${name}-echo`, 'x'.repeat(50_000))).data).toHaveLength(50_000);
    await bus.close();
    expect([dataOf(received), bus.errors]).toEqual([range(100), []]);
  });

  it.each(['mqtts', 'mqtt+wss'])(
    'refuses an untrusted or misnamed broker, and is refused without a certificate, over %s://',
    async (scheme) => {
      const url = broker.urls[scheme];
      expect(await connectError(url, { tls: { ca: untrusted.ca.cert, ...identity } })).toEqual(
        failure('CONNECTION', /certificate.*"tls"/),
      );
      expect(await connectError(url, { tls: { ca: ca.cert, servername: 'other.test', ...identity } })).toEqual(
        failure('CONNECTION', /altnames/),
      );
      expect(await connectError(url, { tls: { ca: ca.cert } })).toEqual(failure('CONNECTION'));
    },
  );

  it('refuses TLS options on a URL that would send in the clear', async () => {
    expect(await connectError(broker.url, { tls: { ca: ca.cert } })).toEqual(failure('INVALID_OPTION', /mqtts:/));
  });

  it('gives up on a broker that never answers at connectTimeout, and closes the socket', async () => {
    const proxy = await watchedProxy(broker);
    proxy.stall({ direction: 'toClient' });
    expect(await connectError(proxy.url, { connectTimeout: 100 })).toEqual(failure('CONNECTION', /100 ms/));
    proxy.resume();
    await expect.poll(() => proxy.connections).toBe(0);
  });
});

describe.skipIf(!broker)('MQTT access and limits', () => {
  const at = (userinfo) => `mqtt://${userinfo}@${broker.host}:${broker.port}`;

  it('takes a password with special characters, escaped or not, and never shows it', async () => {
    for (const password of [PASSWORD, encodeURIComponent(PASSWORD)]) {
      const bus = await openBus(at(`app:${password}`));
      expect(bus.status().url).toBe(`mqtt://${broker.host}:${broker.port}`);
      expect(inspect([bus, bus.status(), mqtt({ url: at(`app:${password}`) })], { depth: 20 })).not.toMatch(
        /p(@|%40)ss/,
      );
    }
  });

  it.each(['5', '3.1.1'])('says AUTH to a wrong password under version %s', async (version) => {
    const error = await connectError(`${at('app:hunter2')}?version=${version}`);
    expect(error).toEqual(failure('AUTH', /user name and password/));
    expect(inspect(error, { depth: 10 })).not.toContain('hunter2');
  });

  it('asks for credentials again at each reconnection, and reports a connectError once', async () => {
    const proxy = await watchedProxy(broker);
    const passwords = [PASSWORD, 'stale', 'stale', PASSWORD];
    const credentials = async () => ({ username: 'app', password: passwords.shift() });
    const bus = await openBus(`mqtt://${proxy.host}:${proxy.port}`, { credentials, reconnect: { delay: 1 } });
    proxy.cut();
    await expect.poll(() => bus.status().counters.reconnects).toBe(1);
    expect([passwords, bus.errors.map(({ code }) => code)]).toEqual([[], ['CONNECTION', 'AUTH']]);
  });

  it('says AUTH to a forbidden publish and TOO_LARGE to an oversized one, and goes on', async () => {
    const bus = await openBus(at('narrow:secret'));
    await expect(bus.publish('forbidden', 1)).rejects.toEqual(failure('AUTH', /"forbidden"/));
    await expect(bus.publish('allowed/a', 'x'.repeat(200_000))).rejects.toEqual(failure('TOO_LARGE'));
    await bus.respond('allowed/echo', ({ data }) => data);
    expect((await bus.request('allowed/echo', 1, { replyTo: 'allowed/replies' })).data).toBe(1);
    // Mosquitto 2.0.11 hangs up after it has refused a publish. The refused one must not be sent again.
    expect(bus.status().counters.reconnects).toBeLessThanOrEqual(1);
  });

  it('sends a dead letter without its headers if only they make it too large', async () => {
    const [bus, name] = [await openBus(broker.url), unique()];
    const dead = await collect(bus, `${name}-dead`);
    await bus.subscribe(name, () => Promise.reject(new Error('x'.repeat(500))), {
      retry: false,
      deadLetter: `${name}-dead`,
    });
    await bus.publish(name, 'x'.repeat(99_700));
    await expect.poll(() => dead.map(({ data }) => data.length)).toEqual([99_700]);
  });

  it('drops the capabilities that the broker says it lacks', async () => {
    const limited = await startMosquitto({ config: ['retain_available false', 'max_qos 0'] });
    onTestFinished(() => limited.dispose());
    const bus = await openBus(limited.url);
    expect(bus.status().capabilities).toMatchObject({ retain: false, confirms: false });
    await expect(bus.publish('a', 1, { retain: true })).rejects.toEqual(failure('UNSUPPORTED'));
    const received = await collect(bus, 'a');
    await bus.publish('a', 1);
    await expect.poll(() => dataOf(received)).toEqual([1]);
  });

  it('points from $share to the option "group"', async () => {
    await expect(collect(await openBus(broker.url), '$share/g/a')).rejects.toEqual(
      failure('INVALID_CHANNEL', /"group"/),
    );
  });
});
