import assert from 'node:assert/strict';
import type { Message } from '../../index.js';
import type { Cases } from '../declare.js';
import { dataOf, fails } from '../test-context.js';

const QUICKLY = { delay: 1 };

function failing(message = 'broken'): never {
  throw new RangeError(message);
}

export const failures: Cases = (test) => {
  test('retries a throwing handler before it goes on to the next message', async (t) => {
    const calls: string[] = [];
    const handler = ({ data, attempt }: Message): void => {
      calls.push(`${data}#${attempt}`);
      if (data === 'a' && attempt < 3) failing();
    };
    await t.bus.subscribe(t.name('a'), handler, { retry: QUICKLY });
    await t.publishAll(t.name('a'), ['a', 'b']);
    assert.deepEqual(await t.arrived(calls, 4), ['a#1', 'a#2', 'a#3', 'b#1']);
  });

  test('reports a message whose attempts are used up, and goes on', async (t) => {
    t.expect('REJECTED');
    const calls: unknown[] = [];
    const handler = async ({ data }: Message): Promise<unknown> => calls.push(data) && data === 'bad' && failing();
    await t.bus.subscribe(t.name('a'), handler, { retry: QUICKLY, prefetch: 1 });
    await t.publishAll(t.name('a'), ['bad', 'good']);
    assert.deepEqual(await t.arrived(calls, 4), ['bad', 'bad', 'bad', 'good']);
    assert.deepEqual([t.errors.length, t.bus.status().counters.dropped], [1, 1]);
    assert.ok(t.errors[0]?.cause instanceof RangeError && t.errors[0].message.includes(t.name('a')));
  });

  test('sends it to deadLetter with its body intact, and the cause and channel in headers', {
    needs: ['headers'],
  }, async (t) => {
    t.expect('REJECTED');
    const dead = await t.collect(t.name('dead'));
    await t.bus.subscribe(t.name('a'), () => failing('two\nlines'), { retry: QUICKLY, deadLetter: t.name('dead') });
    const body = new TextEncoder().encode('{ "spaced" : 1 }');
    await t.bus.publish(t.name('a'), body, { contentType: 'application/json', headers: { a: 'b' }, key: 'k', id: 'i' });
    const [deadLetter] = (await t.arrived(dead, 1)) as [Message];
    assert.deepEqual(
      [deadLetter.body, deadLetter.data, deadLetter.key, deadLetter.id],
      [body, { spaced: 1 }, 'k', 'i'],
    );
    assert.deepEqual(deadLetter.headers, {
      a: 'b',
      'dead-letter-channel': t.name('a'),
      'dead-letter-code': 'RangeError',
      'dead-letter-reason': 'two\\u{a}lines',
      'dead-letter-attempts': '3',
      'dead-letter-trail': t.name('dead'),
    });
  });

  test('does not retry a payload that cannot be decoded, nor one refused with nack', {
    needs: ['headers'],
  }, async (t) => {
    t.expect('DECODE', 'REJECTED');
    const dead = await t.collect(t.name('dead'));
    let calls = 0;
    const handler = (message: Message): unknown => ++calls && message.data && message.nack({ requeue: false });
    await t.bus.subscribe(t.name('a'), handler, { retry: QUICKLY, deadLetter: t.name('dead') });
    await t.bus.publish(t.name('a'), Uint8Array.of(0x7b), { contentType: 'application/json', ...t.inOrder });
    await t.publishAll(t.name('a'), ['unwanted']);
    const codes = (await t.arrived(dead, 2)).map(({ headers }) => headers['dead-letter-code']);
    assert.deepEqual([codes, calls, dead[0]?.body], [['DECODE', 'REJECTED'], 2, Uint8Array.of(0x7b)]);
  });

  test("has the broker keep a group's dead letters, and acknowledges the original", {
    needs: ['durableGroups'],
  }, async (t) => {
    t.expect('REJECTED');
    const options = { group: t.group, retry: false } as const;
    const broken = await t.bus.subscribe(t.name('a'), () => failing(), options);
    await t.publishAll(t.name('a'), ['poison']);
    await t.until('the dead letter is sent', () => t.bus.status().counters.deadLettered === 1);
    await broken.close();

    const dead = await t.collect(`dead-letter/${t.group}`, { group: 'dead-letter' });
    const [deadLetter] = await t.arrived(dead, 1);
    assert.deepEqual([deadLetter?.data, deadLetter?.headers['dead-letter-group']], ['poison', t.group]);
    const received = await t.collect(t.name('a'), options);
    await t.publishAll(t.name('a'), ['next']);
    assert.deepEqual(dataOf(await t.arrived(received, 1)), ['next']);
  });

  test('dead-letters a message that keeps killing its worker, and none of those behind it', {
    needs: ['deliveryCounts', 'durableGroups'],
  }, async (t) => {
    t.expect('REJECTED');
    const worker = await t.connectAs('worker');
    const dead = await t.collect(t.name('dead'));
    const calls: unknown[] = [];
    const handler = async ({ data, signal }: Message): Promise<void> => {
      calls.push(data);
      if (data === 'poison') await t.until('the worker is cut off', () => signal.aborted);
    };
    const options = { group: t.group, maxDeliveries: 2, deadLetter: t.name('dead') };
    const subscribing = worker.subscribe(t.name('a'), handler, options);
    // A broker may count deliveries only on some kinds of queue.
    if (await subscribing.then(() => false, Boolean)) return fails(subscribing, 'UNSUPPORTED');
    await t.publishAll(t.name('a'), ['poison', 1, 2]);
    for (const count of [1, 2]) {
      await t.arrived(calls, count);
      t.cut(worker);
      await t.reconnect(worker);
    }
    assert.deepEqual(await t.arrived(calls, 4), ['poison', 'poison', 1, 2]);
    assert.deepEqual(dataOf(await t.arrived(dead, 1)), ['poison']);
    return assert.match(dead[0]?.headers['dead-letter-reason'] ?? '', /maxDeliveries/);
  });

  test('dead-letters again a message that carries the headers of a dead letter', { needs: ['headers'] }, async (t) => {
    t.expect('REJECTED');
    const dead = await t.collect(t.name('dead'));
    await t.bus.subscribe(t.name('a'), () => failing(), { retry: false, deadLetter: t.name('dead') });
    await t.bus.publish(t.name('a'), 1);
    await t.bus.publish(t.name('a'), 2, { headers: (await t.arrived(dead, 1))[0]?.headers });
    assert.deepEqual(dataOf(await t.arrived(dead, 2)), [1, 2]);
  });

  test('never loops dead letters, whether through a wildcard or a ring', { needs: ['headers'] }, async (t) => {
    t.expect('REJECTED');
    const calls: string[] = [];
    const subscribe = (pattern: string, deadLetter: string): Promise<unknown> =>
      t.bus.subscribe(t.name(pattern), ({ channel }) => calls.push(channel) && failing(), {
        retry: false,
        deadLetter: t.name(deadLetter),
      });
    await Promise.all([subscribe('w/+', 'w/dead'), subscribe('x', 'y'), subscribe('y', 'x')]);
    await Promise.all([t.bus.publish(t.name('w/a'), 1), t.bus.publish(t.name('x'), 1)]);
    await t.arrived(t.errors, 5);
    await t.roundTrip();
    assert.deepEqual(calls.sort(), ['w/a', 'w/dead', 'x', 'x', 'y'].map(t.name));
  });
};
