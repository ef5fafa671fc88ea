import { EventAdmin } from 'patchbus';
import { expect, onTestFinished } from 'vitest';
import { deferred } from '../../../src/core/async/waiting.js';

/** An EventAdmin that closes with the test, and the failures that it has reported. */
export function setup(options?) {
  const events = new EventAdmin(options);
  const errors = [];
  events.on('error', (error) => errors.push(error));
  onTestFinished(() => events.close({ timeout: 0 }));
  return { events, errors };
}

/** Subscribes a handler that notes the property `n` of each event. */
export function collect(events, topics, options?) {
  const seen = [];
  const registration = events.subscribe(topics, ({ properties }) => void seen.push(properties.n), options);
  return { seen, registration };
}

/** As `collect`, with a handler that finishes nothing until `open()`. */
export function blocked(events, topics, options?) {
  const released = deferred();
  const seen = [];
  const handler = ({ properties }) => {
    seen.push(properties.n);
    return released.promise;
  };
  return { seen, open: released.resolve, registration: events.subscribe(topics, handler, options) };
}

export function post(events, topic, ...numbers) {
  for (const n of numbers) events.postEvent(topic, { n });
}

export const numbersOf = (events) => events.map(({ properties }) => properties.n);
export const codesOf = (errors) => errors.map(({ code }) => code);
export const failure = (code, text = '') => expect.objectContaining({ code, message: expect.stringContaining(text) });
export const never = () => new Promise(() => {});
/** Lets every pending promise callback run. */
export const tick = () => new Promise((resolve) => setImmediate(resolve));
