import { once } from 'node:events';
import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { memory } from 'patchbus/memory';
import { websocket } from 'patchbus/websocket';
import { expect, onTestFinished } from 'vitest';

export { collect, dataOf, range } from '../support/bus.js';

export const codesOf = (errors) => errors.map(({ code }) => code);

/** The error that a call rejects with. */
export const failureOf = (call) =>
  call.then(
    () => expect.unreachable('The call succeeded.'),
    (error) => error,
  );

export const codeOf = async (call) => (await failureOf(call)).code;

/** Waits until `items` has that many, and returns it. */
export async function arrived(items, count) {
  await expect.poll(() => items.length).toBeGreaterThanOrEqual(count);
  return items;
}

/** A bus that closes with the test. Its background errors are in `errors`, and what it logs is in `log`. */
export async function open(target, options = {}) {
  const log = [];
  const note = (line) => log.push(line);
  const logger = { debug: note, info: note, warn: note, error: note };
  const bus = await connect(target, { reconnect: { delay: 10, maxDelay: 50 }, logger, ...options });
  const errors = [];
  bus.on('error', (error) => errors.push(error));
  onTestFinished(() => bus.close({ timeout: 0 }));
  return Object.assign(bus, { errors, log });
}

/** A gateway whose users are their tokens, on a new memory broker unless given a bus. It closes with the test. */
export async function start(options = {}, given = undefined) {
  const bus = given ?? (await open(memory()));
  const gateway = await serve(bus, { authenticate: ({ token }) => token ?? 'anybody', ...options });
  onTestFinished(() => gateway.close({ timeout: 0 }));
  const as = (token, connectOptions) => open(websocket({ url: gateway.url, token }), connectOptions);
  return { bus, gateway, as };
}

/** Has a server listen on loopback until the test ends, and returns its port. */
export async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return server.address().port;
}

export const portOf = (gateway) => Number(new URL(gateway.url).port);

/** Resolves when the bus has been disconnected that often, and has all its subscriptions back. */
export async function reconnected(bus, times = 1) {
  const restored = ({ state, counters, subscriptions }) =>
    state === 'connected' && counters.reconnects >= times && subscriptions.every((one) => one.state === 'active');
  await expect.poll(() => restored(bus.status())).toBe(true);
}
