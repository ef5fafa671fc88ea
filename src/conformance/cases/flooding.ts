import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Cases, dataOf, range, type Scene } from '../scene.js';

/** Together far more than the kernel and a broker buffer, so that the socket never drains. Half of it is too little. */
const PUBLISHERS = 800;
const BODY = new Uint8Array(100_000);

/** Runs `work` while the scene's bus publishes as fast as the broker takes it. */
async function whileFlooding<T>(s: Scene, work: () => Promise<T>): Promise<T> {
  const publish = (): Promise<void> => s.bus.publish(s.name('unheard'), BODY);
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
  test('subscribes, and makes its first request, while it floods the broker', async (s) => {
    const other = await s.connect();
    const asks = s.capabilities.requests;
    if (asks) await other.respond(s.name('ask'), () => 'answered');
    const listen = async (): Promise<unknown[]> => {
      const messages = await s.collect(s.name('news'));
      await other.publish(s.name('news'), 'heard');
      return dataOf(await s.arrived(messages, 1));
    };
    const ask = async (): Promise<unknown> => (await s.bus.request(s.name('ask'), 1, { timeout: s.patience })).data;
    const results = await whileFlooding(s, () => Promise.all([listen(), asks && ask()]));
    assert.deepEqual(results, [['heard'], asks && 'answered']);
  });
};
