import assert from 'node:assert/strict';
import type { Codec } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, fails } from '../test-context.js';

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);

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

  test('refuses a misspelt option, and suggests the right one', async (t) => {
    const refused = await fails(t.bus.publish(t.name('a'), 1, { retian: true } as never), 'INVALID_OPTION');
    assert.match(refused.message, /"retain"/);
    await fails(t.collect(t.name('a'), { retry: { attemps: 1 } } as never), 'INVALID_OPTION');
    await fails(t.bus.request(t.name('a'), 1, { timeout: -1 }), 'INVALID_OPTION');
  });
};
