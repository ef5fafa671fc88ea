import { connect } from 'patchbus';
import { memory } from 'patchbus/memory';
import { expect, onTestFinished } from 'vitest';

/** A bus that closes with the test. `errors` gathers what it reports, and `warnings` what it logs. */
export async function openBus(target = memory(), options = {}) {
  const warnings = [];
  const logger = { warn: (text) => warnings.push(text), error: console.error };
  const bus = await connect(target, { logger, ...options });
  const errors = [];
  bus.on('error', (error) => errors.push(error));
  onTestFinished(() => bus.close({ timeout: 200 }));
  return Object.assign(bus, { errors, warnings });
}

/** Subscribes, and returns the array that the messages arrive in. */
export async function collect(bus, pattern, options = {}) {
  const messages = [];
  await bus.subscribe(pattern, (message) => messages.push(message), options);
  return messages;
}

export const dataOf = (messages) => messages.map(({ data }) => data);
export const range = (count) => Array.from({ length: count }, (_, index) => index);
export const failure = (code, text = '') => expect.objectContaining({ code, message: expect.stringMatching(text) });
