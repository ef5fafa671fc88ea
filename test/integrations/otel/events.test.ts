import { bridge, EventAdmin } from 'patchbus';
import { expect, it, onTestFinished } from 'vitest';
import { inSpan, startSdk, tracedBus, tracedEvents } from './sdk.js';

it('keeps the trace when a later interceptor replaces the event, however late', async () => {
  const sdk = startSdk();
  const events = await tracedEvents();
  events.intercept({ post: (_event, next) => Promise.resolve().then(() => next({ topic: 'b' })) });
  events.subscribe('b', () => {});
  for (const name of ['first', 'second']) inSpan(name, () => events.postEvent('a'));
  await sdk.expectPaths('deliver b', 'first > post a > deliver b', 'second > post a > deliver b');
});

it('replays an event in the trace of its poster', async () => {
  const sdk = startSdk();
  const events = await tracedEvents();
  inSpan('poster', () => events.postEvent('a'));
  inSpan('latecomer', () => events.subscribe('a', () => {}, { replay: 1 }));
  await sdk.expectPaths('deliver a', 'poster > post a > deliver a');
});

it('is no handler itself, and hides no failure', async () => {
  const sdk = startSdk();
  const events = await tracedEvents();
  const [unhandled, errors] = [[], []];
  events.onUnhandled(({ topic }) => unhandled.push(topic));
  events.on('error', ({ code }) => errors.push(code));
  events.subscribe('bad', () => JSON.parse('{'));
  events.subscribe('bad', () => Promise.reject('text'));
  await events.sendEvent('lost');
  await events.sendEvent('bad');
  expect([unhandled, errors]).toEqual([['lost'], ['REJECTED', 'REJECTED']]);
  expect(sdk.named('deliver bad').map(({ attributes }) => attributes['error.type'])).toEqual(['SyntaxError', '_OTHER']);
});

it("puts no event in an earlier poster's trace when only the bus is instrumented", async () => {
  const sdk = startSdk();
  const events = new EventAdmin();
  onTestFinished(() => events.close());
  await bridge(events, await tracedBus(), { outbound: ['a'] });
  for (const name of ['first', 'second']) inSpan(name, () => events.postEvent('a'));
  await sdk.expectPaths('publish a', 'publish a', 'publish a');
});
