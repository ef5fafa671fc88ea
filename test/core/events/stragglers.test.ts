import { EventEmitter } from 'node:events';
import { EventAdmin } from 'patchbus';
import { expect, it } from 'vitest';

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

it('reports an asynchronous map of publishFrom(), and leaves no rejection unhandled', async () => {
  const [events, emitter, errors] = [new EventAdmin(), new EventEmitter(), []];
  events.on('error', (error) => errors.push(error.message));
  events.publishFrom(emitter, 'x', 'a', { map: () => Promise.reject(new Error('late')) });
  emitter.emit('x');
  expect(errors).toEqual([expect.stringMatching(/"map" must return a value, not a promise/)]);
});
