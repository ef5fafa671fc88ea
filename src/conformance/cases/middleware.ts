import assert from 'node:assert/strict';
import { type Cases, dataOf } from '../scene.js';

export const middleware: Cases = (test) => {
  test('wraps outgoing and incoming messages, and can be added and removed while running', async (s) => {
    const received = await s.collect(s.name('a'));
    const layer = (name: string) =>
      s.bus.use({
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
    await s.bus.publish(s.name('a'), 'wrapped');
    await s.arrived(received, 1);
    for (const remove of removers) remove();
    await s.bus.publish(s.name('a'), 'bare');
    assert.deepEqual(dataOf(await s.arrived(received, 2)), ['wrapped out-1 out-2 in-1 in-2', 'bare']);
  });

  test('sees requests and replies, and can add headers to both', async (s) => {
    if (await s.lacks('requests')) return;
    const arrivals: unknown[] = [];
    s.bus.use({
      outgoing(message, next) {
        message.headers.kind = message.kind;
        return next();
      },
      incoming: ({ headers }, next) => arrivals.push(headers.kind) && next(),
    });
    await s.bus.respond(s.name('a'), () => 1);
    assert.equal((await s.bus.request(s.name('a'))).data, 1);
    assert.deepEqual(arrivals, ['request', 'reply']);
  });
};
