import assert from 'node:assert/strict';
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { extensionOf } from '../../core/extension.js';
import type { Codec } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, fails, NO_TIMEOUT, type TestContext } from '../test-context.js';

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);

/** Sends a body with no content type, which `publish` would add. */
const sendUntyped = (t: TestContext, channel: string, body: Uint8Array): Promise<void> =>
  extensionOf(t.bus).sendPacket({ kind: 'event', channel, body, headers: {}, key: t.inOrder.key });

export const payloads: Cases = (test) => {
  test('sends a string as text, bytes as bytes and the rest as JSON, with no envelope', async (t) => {
    const received = await t.collect(t.name('a'));
    const bytes = Uint8Array.of(0, 255, 254, 1);
    const values = ['grüße 🌍', bytes, { a: [1, null], b: 'ü' }, 0, false, ''];
    await t.publishAll(t.name('a'), values);
    assert.deepEqual(dataOf(await t.arrived(received, values.length)), values);
    assert.deepEqual(
      received.map(({ body }) => body),
      [utf8('grüße 🌍'), bytes, utf8('{"a":[1,null],"b":"ü"}'), utf8('0'), utf8('false'), utf8('')],
    );
    const types = ['text/plain; charset=utf-8', 'application/octet-stream', 'application/json'];
    assert.deepEqual(
      received.slice(0, 3).map(({ contentType }) => contentType),
      t.capabilities.headers ? types : [undefined, undefined, undefined],
    );
  });

  test('keeps null, undefined, empty bytes and a string that looks like JSON apart', {
    needs: ['headers'],
  }, async (t) => {
    const received = await t.collect(t.name('a'));
    const values = [null, undefined, new Uint8Array(0), '123', 'null'];
    await t.publishAll(t.name('a'), values);
    assert.deepEqual(dataOf(await t.arrived(received, values.length)), values);
  });

  test('refuses what JSON would drop or garble', async (t) => {
    const cycle: Record<string, unknown> = {};
    cycle.self = cycle;
    for (const value of [cycle, 1n, new Map(), { a: new Set() }, [undefined], { a: Number.NaN }, () => {}]) {
      assert.ok((await fails(t.bus.publish(t.name('a'), value), 'ENCODE')).message.includes(t.name('a')));
    }
  });

  test('carries headers, key and id, and gives each message an id of its own', { needs: ['headers'] }, async (t) => {
    const received = await t.collect(t.name('a'));
    const headers = { trace: 'ü → 🌍', Empty: '', 'x-Number': '1', constructor: 'text' };
    await t.bus.publish(t.name('a'), 1, { headers, key: 'schlüssel', id: 'id-1' });
    await t.arrived(received, 1);
    await Promise.all([t.bus.publish(t.name('a'), 2), t.bus.publish(t.name('a'), 3)]);
    const [first, second, third] = await t.arrived(received, 3);
    assert.deepEqual([first?.headers, first?.key, first?.id], [headers, 'schlüssel', 'id-1']);
    assert.deepEqual([second?.headers, second?.key, second?.replyTo, second?.attempt], [{}, undefined, undefined, 1]);
    assert.ok(second?.id && third?.id && second.id !== third.id);
  });

  test('carries a line break in a header unchanged or refuses it, and stays connected', async (t) => {
    const received = await t.collect(t.name('a'));
    const headers = { note: 'one\r\ntwo\0' };
    // A publish that waits for no confirmation may have resolved before the refusal comes.
    if (!t.capabilities.confirms) t.expect('UNSUPPORTED');
    const sent = t.bus.publish(t.name('a'), 1, { headers, ...t.inOrder });
    const rejection = await sent.catch(() => fails(sent, 'UNSUPPORTED'));
    await t.bus.publish(t.name('a'), 2, t.inOrder);
    await t.until('the next message has arrived', () => dataOf(received).includes(2));
    const refused = (): boolean => rejection !== undefined || t.errors.length > 0;
    await t.until('the first has arrived or been refused', () => received.length === 2 || refused());
    assert.deepEqual(
      received.map((message) => message.headers),
      refused() ? [{}] : [headers, {}],
    );
  });

  test('decodes by content type and charset, in any letter case, with +json and byte-order marks', {
    needs: ['headers'],
  }, async (t) => {
    const received = await t.collect(t.name('a'));
    const cases: [string, Uint8Array, unknown][] = [
      ['Application/JSON; Charset=UTF-8', utf8('\ufeff{"a":1}'), { a: 1 }],
      ['application/vnd.shop+json', utf8('[1]'), [1]],
      ['TEXT/PLAIN; charset="ISO-8859-1"', Uint8Array.of(0x4b, 0xfc), 'Kü'],
      ['text/plain', Uint8Array.of(0xff, 0xfe, 0x4b, 0, 0xfc, 0), 'Kü'],
      ['image/png', utf8('{}'), utf8('{}')],
    ];
    for (const [contentType, body] of cases) await t.bus.publish(t.name('a'), body, { contentType, ...t.inOrder });
    assert.deepEqual(
      dataOf(await t.arrived(received, cases.length)),
      cases.map(([, , data]) => data),
    );
  });

  test('uses a codec for its content type', { needs: ['headers'] }, async (t) => {
    const csv: Codec = {
      contentType: 'text/csv',
      encode: (data) => utf8((data as string[]).join(',')),
      decode: (body) => new TextDecoder().decode(body).split(','),
    };
    const bus = await t.connect({ codecs: [csv] });
    const [decoded, plain] = await Promise.all([t.collect(t.name('a'), {}, bus), t.collect(t.name('a'))]);
    await bus.publish(t.name('a'), ['x', 'y'], { contentType: 'text/csv' });
    assert.deepEqual(dataOf(await t.arrived(decoded, 1)), [['x', 'y']]);
    assert.deepEqual(dataOf(await t.arrived(plain, 1)), ['x,y']);
  });

  test('carries a large body whole, and keeps to maxMessageBytes in both directions', async (t) => {
    t.expect('TOO_LARGE');
    const strict = await t.connect({ maxMessageBytes: 1000 });
    const [all, small] = await Promise.all([t.collect(t.name('a')), t.collect(t.name('a'), {}, strict)]);
    const large = Uint8Array.from({ length: 300_000 }, (_, index) => 128 + (index % 127));
    await fails(strict.publish(t.name('a'), large), 'TOO_LARGE');
    await t.publishAll(t.name('a'), [large, 'small']);
    assert.deepEqual((await t.arrived(all, 2))[0]?.body, large);
    assert.deepEqual(dataOf(await t.arrived(small, 1)), ['small']);
    assert.equal(t.errors.length, 1);
  });

  test('keeps integers beyond 2^53 exact with bigIntegers, and without it says that it rounds them', async (t) => {
    const warnings: string[] = [];
    const logger = { warn: (text: string) => void warnings.push(text), error: () => {} };
    const buses = [
      await t.connect({ bigIntegers: 'bigint' }),
      await t.connect({ bigIntegers: 'string' }),
      await t.connect({ logger }),
    ];
    const received = await Promise.all(buses.map((bus) => t.collect(t.name('a'), {}, bus)));
    await t.publishAll(t.name('a'), [{ id: 9007199254740993n }, { id: -9007199254740993n }], buses[0]);
    for (const messages of received) await t.arrived(messages, 2);
    assert.deepEqual(received[0]?.[0]?.body, utf8('{"id":9007199254740993}'));
    assert.deepEqual(received.map(dataOf), [
      [{ id: 9007199254740993n }, { id: -9007199254740993n }],
      [{ id: '9007199254740993' }, { id: '-9007199254740993' }],
      [{ id: 2 ** 53 }, { id: -(2 ** 53) }],
    ]);
    assert.equal(warnings.filter((text) => /data\.id .*bigIntegers/.test(text)).length, 1);
    assert.deepEqual(
      buses.map((bus) => bus.status().counters.altered),
      [0, 0, 2],
    );
  });

  test('carries a bigint in a request and in its reply', { needs: ['requests'] }, async (t) => {
    const bus = await t.connect({ bigIntegers: 'bigint' });
    await bus.respond<[bigint]>(t.name('next'), ({ data }) => data[0] + 1n);
    const reply = await t.wait('the reply has arrived', bus.request(t.name('next'), [2n ** 64n], NO_TIMEOUT));
    assert.equal(reply.data, 2n ** 64n + 1n);
  });

  test('filters on the exact value of an integer beyond 2^53', async (t) => {
    const sender = await t.connect({ bigIntegers: 'bigint' });
    const received = await t.collect(t.name('a'), { filter: '(|(id=9007199254740993)(id=1))' });
    await t.publishAll(t.name('a'), [{ id: 2n ** 53n }, { id: 2n ** 53n + 1n }, { id: 1 }], sender);
    await t.arrived(received, 2);
    assert.deepEqual(
      received.map(({ body }) => body),
      [utf8('{"id":9007199254740993}'), utf8('{"id":1}')],
    );
    assert.equal(t.bus.status().counters.altered, 0);
  });

  test('reads a body with no content type without losing a digit or a byte', async (t) => {
    const received = await t.collect(t.name('a'));
    const avro = Uint8Array.of(0, 0, 0, 0, 1, 0x7e);
    const cases: [Uint8Array, unknown][] = [
      [utf8('8900000000000000017'), '8900000000000000017'],
      [utf8('12e345'), '12e345'],
      [utf8('21.50'), 21.5],
      [utf8('{"t":31}\0'), { t: 31 }],
      [avro, avro],
    ];
    for (const [body] of cases) await sendUntyped(t, t.name('a'), body);
    await t.arrived(received, cases.length);
    // JMS has no untyped message: there such a body travels as declared bytes.
    const declared = received[0]?.contentType === 'application/octet-stream';
    assert.deepEqual(
      dataOf(received),
      cases.map(([body, data]) => (declared ? body : data)),
    );
  });

  test('honours a content-encoding header, except on declared bytes and on a body that is not so encoded', {
    needs: ['headers'],
  }, async (t) => {
    const received = await t.collect(t.name('a'));
    const [json, data] = ['{"a":"ü"}', { a: 'ü' }];
    const cases: [string, string, Uint8Array, unknown][] = [
      ['gzip', 'application/json', gzipSync(json), data],
      ['gzip:UTF-8', 'application/json', gzipSync(json), data],
      ['deflate', 'application/json', deflateSync(json), data],
      ['deflate, br', 'application/json', brotliCompressSync(deflateRawSync(json)), data],
      ['UTF-16LE', 'text/plain', Uint8Array.of(0x68, 0, 0x69, 0), 'hi'],
      ['binary', 'application/json', utf8(json), data],
      ['gzip', 'application/json', utf8(json), data],
      ['gzip', 'application/octet-stream', gzipSync(json), new Uint8Array(gzipSync(json))],
    ];
    for (const [encoding, contentType, body] of cases) {
      await t.bus.publish(t.name('a'), body, { contentType, headers: { 'Content-Encoding': encoding }, ...t.inOrder });
    }
    assert.deepEqual(
      dataOf(await t.arrived(received, cases.length)),
      cases.map((one) => one[3]),
    );
    assert.deepEqual(
      received.map(({ body }) => body),
      cases.map(([, , body]) => new Uint8Array(body)),
    );
  });

  test('stops decompressing at maxMessageBytes, and goes on to the next message', { needs: ['headers'] }, async (t) => {
    t.expect('TOO_LARGE');
    const strict = await t.connect({ maxMessageBytes: 1000 });
    const handled: unknown[] = [];
    await strict.subscribe(t.name('a'), ({ data }) => handled.push(data));
    const options = { contentType: 'text/plain', headers: { 'content-encoding': 'gzip' }, ...t.inOrder };
    for (const length of [1001, 1000]) await t.bus.publish(t.name('a'), gzipSync('x'.repeat(length)), options);
    assert.deepEqual(await t.arrived(handled, 1), ['x'.repeat(1000)]);
    assert.deepEqual([t.errors.length, strict.status().counters.retried], [1, 0]);
  });

  test('refuses a misspelt option, and suggests the right one', async (t) => {
    const refused = await fails(t.bus.publish(t.name('a'), 1, { retian: true } as never), 'INVALID_OPTION');
    assert.match(refused.message, /"retain"/);
    await fails(t.collect(t.name('a'), { retry: { attemps: 1 } } as never), 'INVALID_OPTION');
    await fails(t.bus.request(t.name('a'), 1, { timeout: -1 }), 'INVALID_OPTION');
  });
};
