import assert from 'node:assert/strict';
import type { Cases } from '../declare.js';
import { dataOf } from '../test-context.js';

export const middleware: Cases = (test) => {
  test('wraps outgoing and incoming messages, and can be added and removed while running', async (t) => {
    const received = await t.collect(t.name('a'));
    const layer = (name: string) =>
      t.bus.use({
        outgoing(message, next) {
          message.data = `${message.data} out-${name}`;
          return next();
        },
        async incoming(message, next) {
          message.data = `${message.data} in-${name}`;
          await next();
        },
      });
    const removers = [layer('1'), layer('2')];
    await t.bus.publish(t.name('a'), 'wrapped');
    await t.arrived(received, 1);
    for (const remove of removers) remove();
    await t.bus.publish(t.name('a'), 'bare');
    assert.deepEqual(dataOf(await t.arrived(received, 2)), ['wrapped out-1 out-2 in-1 in-2', 'bare']);
  });

  test('sees requests and replies, and can add headers to both', { needs: ['requests'] }, async (t) => {
    const arrivals: unknown[] = [];
    t.bus.use({
      outgoing(message, next) {
        message.headers.kind = message.kind;
        return next();
      },
      incoming: ({ headers }, next) => arrivals.push(headers.kind) && next(),
    });
    await t.bus.respond(t.name('a'), () => 1);
    assert.equal((await t.bus.request(t.name('a'))).data, 1);
    assert.deepEqual(arrivals, ['request', 'reply']);
  });
};
