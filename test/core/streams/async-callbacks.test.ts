import { PushStream } from 'patchbus';
import { expect, it } from 'vitest';

const late = () => Promise.reject(new Error('late'));

it.each([
  ['split', (stream) => stream.split(late)[0].toArray()],
  ['distinct', (stream) => stream.distinct({ key: late }).toArray()],
  ['sorted', (stream) => stream.sorted(late).toArray()],
  ['min', (stream) => stream.min(late)],
  ['max', (stream) => stream.max(late)],
  ['coalesce', (stream) => stream.coalesce(late).toArray()],
  ['pushback', (stream) => stream.buffer({ pushback: late }).toArray()],
])('%s refuses a promise from a callback that it cannot wait for', async (_, run) => {
  await expect(run(PushStream.from([1, 2]))).rejects.toMatchObject({ code: 'INVALID_OPTION' });
});

it('fails the stream when onDiscard rejects, as when it throws', async () => {
  const stream = new PushStream((emit) => {
    for (const n of [1, 2, 3]) emit(n);
    return new Promise(() => {});
  });
  const done = stream.buffer({ size: 1, overflow: 'discard-oldest', onDiscard: late }).forEach(async () => {
    await new Promise((resolve) => setImmediate(resolve));
  });
  let outcome;
  done.catch((error) => (outcome = error.message));
  await expect.poll(() => outcome).toBe('late');
});
