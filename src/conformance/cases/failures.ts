import assert from 'node:assert/strict';
import type { Message } from '../../index.js';
import { type Cases, dataOf } from '../scene.js';

const QUICKLY = { delay: 1 };

function failing(message = 'broken'): never {
  throw new RangeError(message);
}

export const failures: Cases = (test) => {
  test('retries a throwing handler before it goes on to the next message', async (s) => {
    const calls: string[] = [];
    const handler = ({ data, attempt }: Message): void => {
      calls.push(`${data}#${attempt}`);
      if (data === 'a' && attempt < 3) failing();
    };
    await s.bus.subscribe(s.name('a'), handler, { retry: QUICKLY });
    await s.publishAll(s.name('a'), ['a', 'b']);
    assert.deepEqual(await s.arrived(calls, 4), ['a#1', 'a#2', 'a#3', 'b#1']);
  });

  test('reports a message whose attempts are used up, and goes on', async (s) => {
    s.expect('REJECTED');
    const calls: unknown[] = [];
    const handler = async ({ data }: Message): Promise<unknown> => calls.push(data) && data === 'bad' && failing();
    await s.bus.subscribe(s.name('a'), handler, { retry: QUICKLY, prefetch: 1 });
    await s.publishAll(s.name('a'), ['bad', 'good']);
    assert.deepEqual(await s.arrived(calls, 4), ['bad', 'bad', 'bad', 'good']);
    assert.equal(s.errors.length, 1);
    assert.ok(s.errors[0]?.cause instanceof RangeError && s.errors[0].message.includes(s.name('a')));
  });

  test('sends it to deadLetter with its body intact, and the cause and channel in headers', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('REJECTED');
    const dead = await s.collect(s.name('dead'));
    await s.bus.subscribe(s.name('a'), () => failing('two\nlines'), { retry: QUICKLY, deadLetter: s.name('dead') });
    const body = new TextEncoder().encode('{ "spaced" : 1 }');
    await s.bus.publish(s.name('a'), body, { contentType: 'application/json', headers: { a: 'b' }, key: 'k', id: 'i' });
    const [letter] = (await s.arrived(dead, 1)) as [Message];
    assert.deepEqual([letter.body, letter.data, letter.key, letter.id], [body, { spaced: 1 }, 'k', 'i']);
    assert.deepEqual(letter.headers, {
      a: 'b',
      'dead-letter-channel': s.name('a'),
      'dead-letter-code': 'RangeError',
      'dead-letter-reason': 'two\\u{a}lines',
      'dead-letter-attempts': '3',
      'dead-letter-trail': s.name('dead'),
    });
  });

  test('does not retry a payload that cannot be decoded, nor one refused with nack', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('DECODE', 'REJECTED');
    const dead = await s.collect(s.name('dead'));
    let calls = 0;
    const handler = (message: Message): unknown => ++calls && message.data && message.nack({ requeue: false });
    await s.bus.subscribe(s.name('a'), handler, { retry: QUICKLY, deadLetter: s.name('dead') });
    await s.bus.publish(s.name('a'), Uint8Array.of(0x7b), { contentType: 'application/json', ...s.inOrder });
    await s.publishAll(s.name('a'), ['unwanted']);
    const codes = (await s.arrived(dead, 2)).map(({ headers }) => headers['dead-letter-code']);
    assert.deepEqual([codes, calls, dead[0]?.body], [['DECODE', 'REJECTED'], 2, Uint8Array.of(0x7b)]);
  });

  test("has the broker keep a group's dead letters, and acknowledges the original", async (s) => {
    if (await s.lacks('durableGroups')) return;
    s.expect('REJECTED');
    const options = { group: s.group, retry: false } as const;
    const broken = await s.bus.subscribe(s.name('a'), () => failing(), options);
    await s.publishAll(s.name('a'), ['poison']);
    await s.until('the dead letter is sent', () => s.bus.status().counters.deadLettered === 1);
    await broken.close();

    const dead = await s.collect(`dead-letter/${s.group}`, { group: 'dead-letter' });
    const [letter] = await s.arrived(dead, 1);
    assert.deepEqual([letter?.data, letter?.headers['dead-letter-group']], ['poison', s.group]);
    const received = await s.collect(s.name('a'), options);
    await s.publishAll(s.name('a'), ['next']);
    assert.deepEqual(dataOf(await s.arrived(received, 1)), ['next']);
  });

  test('dead-letters again a letter that was sent back with its headers', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('REJECTED');
    const dead = await s.collect(s.name('dead'));
    await s.bus.subscribe(s.name('a'), () => failing(), { retry: false, deadLetter: s.name('dead') });
    await s.bus.publish(s.name('a'), 1);
    await s.bus.publish(s.name('a'), 2, { headers: (await s.arrived(dead, 1))[0]?.headers });
    assert.deepEqual(dataOf(await s.arrived(dead, 2)), [1, 2]);
  });

  test('never loops dead letters, whether through a wildcard or a ring', async (s) => {
    if (await s.lacks('headers')) return;
    s.expect('REJECTED');
    const calls: string[] = [];
    const subscribe = (pattern: string, deadLetter: string): Promise<unknown> =>
      s.bus.subscribe(s.name(pattern), ({ channel }) => calls.push(channel) && failing(), {
        retry: false,
        deadLetter: s.name(deadLetter),
      });
    await Promise.all([subscribe('w/+', 'w/dead'), subscribe('x', 'y'), subscribe('y', 'x')]);
    await Promise.all([s.bus.publish(s.name('w/a'), 1), s.bus.publish(s.name('x'), 1)]);
    await s.arrived(s.errors, 5);
    await s.roundTrip();
    assert.deepEqual(calls.sort(), ['w/a', 'w/dead', 'x', 'x', 'y'].map(s.name));
  });
};
