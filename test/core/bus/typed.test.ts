import { channel } from 'patchbus';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failure, openBus } from '../../support/bus.js';
import { run } from '../../support/processes.js';

describe.each([
  [
    'zod',
    z.object({ at: z.string().transform((text) => new Date(text)), lines: z.array(z.object({ n: z.number() })) }),
  ],
  [
    'valibot',
    v.object({
      at: v.pipe(
        v.string(),
        v.transform((text) => new Date(text)),
      ),
      lines: v.array(v.object({ n: v.number() })),
    }),
  ],
])('a typed channel on the bus, with %s', (_, data) => {
  const created = channel('orders/{region}/created', { data });

  it("sends the input, and gives the receiver the schema's output and the parameters", async () => {
    const bus = await openBus();
    const stream = await bus.stream(created, { filter: '(at>=2020-01-01)' });
    for (const at of ['2019-01-01', '2024-05-06']) await bus.publish(created.with({ region: 'eu' }), { at, lines: [] });
    const { data, params } = await stream.first();
    expect([data.at, params]).toEqual([new Date('2024-05-06'), { region: 'eu' }]);
  });

  it('names the wrong field, on send and on receipt', async () => {
    const bus = await openBus();
    const wrong = { at: '', lines: [{ n: 'one' }] };
    await bus.subscribe(created, () => {});
    await expect(bus.publish(created.with({ region: 'eu' }), wrong)).rejects.toEqual(
      failure('VALIDATION', /lines\.0\.n/),
    );
    await bus.publish('orders/eu/created', wrong);
    await expect.poll(() => bus.errors).toEqual([failure('VALIDATION', /lines\.0\.n/)]);
    expect(bus.status().counters.retried).toBe(0);
  });
});

it('infers the types that the fixture expects, and rejects its wrong payloads', async () => {
  expect(await run('node_modules/.bin/tsc', ['-p', 'test/core/bus/types'])).toBe('');
});
