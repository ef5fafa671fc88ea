import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Cases, dataOf, range, type TestContext } from '../test-context.js';

/** Together far more than the kernel and a broker buffer, so that the socket never drains. Half of it is too little. */
const PUBLISHERS = 800;
const BODY = new Uint8Array(100_000);

/** Runs `work` while the scene's bus publishes as fast as the broker takes it. */
async function whileFlooding<T>(t: TestContext, work: () => Promise<T>): Promise<T> {
  const publish = (): Promise<void> => t.bus.publish(t.name('unheard'), BODY);
  let going = true;
  const flood = async (): Promise<void> => {
    // A broker in this process confirms without giving the event loop a turn.
    while (going) await Promise.all([publish(), nextTurn()]);
  };
  await publish();
  const floods = Promise.all(range(PUBLISHERS).map(flood));
  const working = work().finally(() => {
    going = false;
  });
  return (await Promise.all([working, floods]))[0];
}

export const flooding: Cases = (test) => {
  test('subscribes, and makes its first request, while it floods the broker', async (t) => {
    const other = await t.connect();
    const asks = t.capabilities.requests;
    if (asks) await other.respond(t.name('ask'), () => 'answered');
    const listen = async (): Promise<unknown[]> => {
      const messages = await t.collect(t.name('news'));
      await other.publish(t.name('news'), 'heard');
      return dataOf(await t.arrived(messages, 1));
    };
    const ask = async (): Promise<unknown> => (await t.bus.request(t.name('ask'), 1, { timeout: t.patience })).data;
    const results = await whileFlooding(t, () => Promise.all([listen(), asks && ask()]));
    assert.deepEqual(results, [['heard'], asks && 'answered']);
  });
};
