import { connect, EventAdmin } from 'patchbus';
import { memory } from 'patchbus/memory';
import pino from 'pino';
import { describe, expect, it, onTestFinished, vi } from 'vitest';

/** Each returns the logger as a user would pass it, and the function that reads its errors. */
const loggers = {
  console() {
    const spy = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => spy.mockRestore());
    return { logger: console, errors: () => spy.mock.calls.map((call) => call.join(' ')) };
  },
  pino: () => pinoWith((root) => root),
  'a child of pino': () => pinoWith((root) => root.child({ part: 'bus' })),
};

function pinoWith(derive) {
  const lines = [];
  const logger = derive(pino({}, { write: (line) => lines.push(JSON.parse(line)) }));
  return { logger, errors: () => lines.filter(({ level }) => level === 50).map(({ msg }) => msg) };
}

const fail = () => {
  throw new Error('100%s out of stock');
};
const logged = [expect.stringMatching(/^REJECTED: .*"orders\/created".*100%s out of stock/)];

describe.each(Object.entries(loggers))('%s as the logger', (_name, make) => {
  it('gets the failures of a bus', async () => {
    const { logger, errors } = make();
    const bus = await connect(memory(), { logger });
    onTestFinished(() => bus.close());
    await bus.subscribe('orders/*', fail, { retry: false });
    await bus.publish('orders/created', {});
    await expect.poll(errors).toEqual(logged);
  });

  it("gets the failures of an EventAdmin, unless an 'error' listener takes them", async () => {
    const { logger, errors } = make();
    const events = new EventAdmin({ logger });
    onTestFinished(() => events.close());
    events.subscribe('orders/*', fail);
    await events.sendEvent('orders/created');
    events.on('error', () => {});
    await events.sendEvent('orders/created');
    expect(errors()).toEqual(logged);
  });
});
