import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { EventAdmin } from 'patchbus';
import { expect, it } from 'vitest';
import { blocked, collect, failure, post, setup, tick } from './setup.js';

it('delivers what is queued, and what handlers post meanwhile, before it closes', async () => {
  const { events, errors } = setup();
  events.subscribe('first', async ({ properties }) => {
    await tick();
    events.postEvent('second', properties);
  });
  const { seen, registration } = collect(events, 'second');
  post(events, 'first', 1, 2);
  await Promise.all([events.close(), events.close(), events[Symbol.asyncDispose]()]);
  expect([seen, registration.state, errors]).toEqual([[1, 2], 'closed', []]);
});

it('refuses new registrations from the call on, and events once it has closed', async () => {
  const { events } = setup();
  const { open } = blocked(events, 'a');
  post(events, 'a', 1);
  const closing = events.close();
  for (const call of [
    () => events.subscribe('a', () => {}),
    () => events.stream('a'),
    () => events.monitor(),
    () => events.publishFrom(new EventTarget(), 'x', 'a'),
  ]) {
    expect(call).toThrow(failure('CLOSED'));
  }
  open();
  await closing;
  expect(() => events.postEvent('a')).toThrow(failure('CLOSED'));
  await expect(events.sendEvent('a')).rejects.toEqual(failure('CLOSED'));
});

it('gives up at its timeout, says how much was left, and releases those who wait', async () => {
  const { events, errors } = setup({ timeout: Infinity });
  const { seen, open, registration } = blocked(events, 'a');
  const waiting = [events.sendEvent('a', { n: 1 }), events.sendEvent('a', { n: 2 }), events.flush()];
  await events.close({ timeout: 5 });
  await Promise.all(waiting);
  open();
  await tick();
  expect([seen, registration.pending]).toEqual([[1], 0]);
  expect(errors).toEqual([failure('TIMEOUT', '2 unfinished deliveries')]);
});

it('keeps its timeout while a handler posts to itself without end', async () => {
  const { events, errors } = setup();
  events.subscribe('loop', () => events.postEvent('loop'));
  events.postEvent('loop');
  await events.close({ timeout: 5 });
  expect(errors).toEqual([failure('TIMEOUT', 'close() gave up')]);
});

it('closes even while a caller keeps sending', async () => {
  const { events } = setup();
  collect(events, 'a');
  const sending = (async () => {
    for (;;) await events.sendEvent('a');
  })();
  await Promise.all([events.close({ timeout: 5 }), expect(sending).rejects.toEqual(failure('CLOSED'))]);
});

it('keeps the process alive for a stalled handler only while somebody waits for it', async () => {
  const args = ['--import', 'tsx', 'test/core/events/fixtures/stalled.ts'];
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 50_000 });
  expect(stdout.trim().split('\n')).toEqual(['TIMEOUT', 'sent', 'TIMEOUT', 'flushed', 'TIMEOUT']);
});

it('lets a stream finish its queue when close() gives up on a handler', async () => {
  const events = new EventAdmin();
  events.on('error', () => {});
  events.subscribe('a', () => new Promise(() => {}));
  let release;
  const held = new Promise((done) => (release = done));
  const seen = [];
  void events
    .stream('a')
    .forEach(async ({ properties }) => {
      await held;
      seen.push(properties.n);
    })
    .then(() => seen.push('end'));
  for (const n of [0, 1, 2]) events.postEvent('a', { n });
  await events.close({ timeout: 1 });
  release();
  await expect.poll(() => seen).toEqual([0, 1, 2, 'end']);
});
