import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { memory } from 'patchbus/memory';
import { diskOutbox } from 'patchbus/outbox';
import { describe, expect, it } from 'vitest';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { temporaryFolder } from '../../support/harness/index.js';
import { root } from '../../support/processes.js';

const logger = { warn() {}, error() {} };

async function withSetAside(count, channel = 'a', folder = temporaryFolder('outbox')) {
  const outbox = await diskOutbox(folder);
  await outbox.append(range(count).map((n) => ({ channel, body: new TextEncoder().encode(`${n}`), headers: {} })));
  const positions = [];
  while (positions.length < count) {
    for (const { position } of await outbox.read(count)) {
      await outbox.setAside(position, 'AUTH: no');
      positions.push(position);
    }
  }
  return { outbox, positions };
}

describe('requeue', () => {
  it('has a running bus send one message, or all in their order', async () => {
    const [{ outbox, positions }, broker] = [await withSetAside(5), memory()];
    const received = await collect(await openBus(broker), 'a');
    const bus = await openBus(broker, { outbox });
    await bus.publish('a', 'first');
    await expect.poll(() => outbox.status().queued).toBe(0);
    expect(await Promise.all([outbox.requeue(positions[3]), outbox.requeue(positions[3])])).toEqual([1, 0]);
    await expect.poll(() => dataOf(received)).toEqual(['first', 3]);
    await Promise.all([outbox.discard(positions[1]), outbox.discard(positions[1])]);
    expect(await outbox.requeue()).toBe(3);
    await expect.poll(() => dataOf(received)).toEqual(['first', 3, 0, 2, 4]);
    await expect.poll(() => outbox.status()).toEqual({ queued: 0, setAside: 0, bytes: 0 });
  });

  it('works without a bus on a folder of format 1, and lasts', async () => {
    const folder = temporaryFolder('outbox');
    await cp(join(root, 'test/features/disk-outbox/format-1'), folder, { recursive: true });
    const outbox = await diskOutbox(folder);
    expect(await outbox.requeue()).toBe(1);
    const status = outbox.status();
    await outbox.close();
    await expect(outbox.requeue()).rejects.toEqual(failure('CLOSED'));
    await using reopened = await diskOutbox(folder);
    expect([reopened.status(), status]).toEqual([status, { queued: 4, setAside: 0, bytes: status.bytes }]);
    const { message } = (await reopened.read(10)).at(-1);
    expect(message).toEqual({ channel: 'forbidden', body: new TextEncoder().encode('no'), headers: {} });
  });

  it('takes a message only once, although it is set aside again meanwhile', async () => {
    const { outbox } = await withSetAside(210, 'not/+/valid');
    await openBus(memory(), { outbox, logger });
    expect(await outbox.requeue()).toBe(210);
    await expect.poll(() => outbox.status()).toMatchObject({ queued: 0, setAside: 210 });
  });

  it('leaves a damaged record, and moves nothing for an unknown position', async () => {
    const folder = temporaryFolder('outbox');
    const { outbox: first, positions } = await withSetAside(3, 'a', folder);
    await first.close();
    const database = new ClassicLevel(folder);
    await database.put(`s/${positions[1]}`, 'damaged');
    await database.close();

    await using outbox = await diskOutbox(folder);
    await expect(outbox.requeue(positions[1])).rejects.toEqual(failure('DECODE', /damaged.*discard/));
    await expect(outbox.requeue(null)).rejects.toEqual(failure('INVALID_OPTION'));
    expect([await outbox.requeue('unknown'), await outbox.requeue(), await outbox.requeue()]).toEqual([0, 2, 0]);
    expect(outbox.status()).toMatchObject({ queued: 2, setAside: 1 });
  });
});
