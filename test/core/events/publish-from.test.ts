import { EventEmitter, getEventListeners } from 'node:events';
import { channel, EventAdmin } from 'patchbus';
import { expect, it } from 'vitest';
import { z } from 'zod';
import { failure, setup } from './setup.js';

function listening() {
  const context = setup();
  const seen = [];
  context.events.subscribe('a', ({ properties }) => seen.push(properties));
  return { ...context, seen, emitter: new EventEmitter() };
}

it("turns an EventEmitter's arguments into properties", async () => {
  const { events, seen, emitter } = listening();
  const name = Symbol('tick');
  const error = new Error('x');
  events.publishFrom(emitter, name, 'a');
  for (const args of [[], [{ n: 1 }], [0], [error], [1, 'two']]) emitter.emit(name, ...args);
  await events.flush();
  expect(seen).toEqual([{}, { n: 1 }, { data: 0 }, { data: error }, { args: [1, 'two'] }]);
});

it("turns an EventTarget's detail or data into properties", async () => {
  const { events, seen } = listening();
  const target = new EventTarget();
  const remove = events.publishFrom(target, 'x', 'a');
  target.dispatchEvent(new CustomEvent('x', { detail: { n: 1 } }));
  target.dispatchEvent(new MessageEvent('x', { data: 'text' }));
  target.dispatchEvent(new Event('x'));
  remove();
  await events.flush();
  expect([seen, getEventListeners(target, 'x')]).toEqual([[{ n: 1 }, { data: 'text' }, {}], []]);
});

it('maps the arguments, and skips an event for which map returns undefined', async () => {
  const { events, seen, emitter } = listening();
  events.publishFrom(emitter, 'exit', 'a', { map: (code, signal) => (code ? { code, signal } : undefined) });
  emitter.emit('exit', 0);
  emitter.emit('exit', 1, 'SIGTERM');
  await events.flush();
  expect(seen).toEqual([{ code: 1, signal: 'SIGTERM' }]);
});

it('reports what it cannot post, and never throws into the emitter', () => {
  const { events, errors, emitter } = listening();
  events.publishFrom(emitter, 'x', channel('a', { data: z.object({ n: z.number() }) }));
  events.publishFrom(emitter, 'x', 'a', { map: () => JSON.parse('{') });
  emitter.emit('x', { n: 'one' });
  expect(errors).toEqual([failure('VALIDATION', 'n: '), failure('REJECTED', 'could not post "a"')]);
});

it('stops listening when removed, on abort and on close', async () => {
  const { events, emitter } = listening();
  const controller = new AbortController();
  const remove = events.publishFrom(emitter, 'x', 'a');
  events.publishFrom(emitter, 'x', 'a', { signal: controller.signal });
  events.publishFrom(emitter, 'x', 'a');
  const counts = [remove, remove, () => controller.abort(), () => events.close()].map((stop) => {
    stop();
    return emitter.listenerCount('x');
  });
  expect(counts).toEqual([2, 2, 1, 0]);
});

it('refuses a bad source, name or topic at once', () => {
  const { events, emitter } = listening();
  expect(() => events.publishFrom(undefined, 'x', 'a')).toThrow(failure('INVALID_OPTION', 'EventEmitter or'));
  expect(() => events.publishFrom(emitter, undefined, 'a')).toThrow(failure('INVALID_OPTION', 'event name'));
  expect(() => events.publishFrom(emitter, 'x', 'a/*')).toThrow(failure('INVALID_CHANNEL'));
  expect(emitter.eventNames()).toEqual([]);
});

it('reports an asynchronous map of publishFrom(), and leaves no rejection unhandled', async () => {
  const [events, emitter, errors] = [new EventAdmin(), new EventEmitter(), []];
  events.on('error', (error) => errors.push(error.message));
  events.publishFrom(emitter, 'x', 'a', { map: () => Promise.reject(new Error('late')) });
  emitter.emit('x');
  expect(errors).toEqual([expect.stringMatching(/"map" must return a value, not a promise/)]);
});
