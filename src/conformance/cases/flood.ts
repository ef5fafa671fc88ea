import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { dataOf, NO_TIMEOUT, range, type TestContext } from '../test-context.js';

/** 80 MB in flight is far more than the kernel and a broker buffer, so the socket never drains. 40 MB is too little. */
const PUBLISHERS = 800;
const BODY = new Uint8Array(100_000);
/** Other calls count as starved once `patience` has passed and this many publishes have overtaken them. */
const MAX_OVERTAKING = 20 * PUBLISHERS;

/** Runs `work` while the main bus publishes as fast as the broker takes it. */
async function whileFlooding<T>(t: TestContext, work: () => Promise<T>): Promise<T> {
  const publish = (): Promise<void> => t.bus.publish(t.name('unheard'), BODY, NO_TIMEOUT);
  await t.wait('the first publish is confirmed', publish());
  const deadline = Date.now() + t.patience;
  let [going, confirmed] = [true, 0];
  const publisher = async (): Promise<void> => {
    while (going) {
      assert.ok(confirmed++ < MAX_OVERTAKING || Date.now() < deadline, 'The flood starves the other calls.');
      // An in-process broker confirms without yielding to the event loop.
      await Promise.all([publish(), setImmediate()]);
    }
  };
  const publishers = Promise.all(range(PUBLISHERS).map(publisher));
  const working = work().finally(() => (going = false));
  return (await t.wait('the flood has ended', Promise.all([working, publishers])))[0];
}

export async function flood(t: TestContext): Promise<void> {
  const other = await t.connect();
  const { requests } = t.capabilities;
  if (requests) await other.respond(t.name('ask'), () => 'answered');
  const listen = async (): Promise<unknown[]> => {
    const messages = await t.collect(t.name('news'));
    await t.publishAll(t.name('news'), ['heard'], other);
    return dataOf(await t.arrived(messages, 1));
  };
  const results = await whileFlooding(t, () => Promise.all([listen(), requests && t.request(t.name('ask'), 1)]));
  assert.deepEqual(results, [['heard'], requests && 'answered']);
}
