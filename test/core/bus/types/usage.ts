import { type Bus, channel } from 'patchbus';
import * as v from 'valibot';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const bus: Bus;
const created = channel('orders/{region}/created', {
  data: z.object({ at: z.string().transform((at) => new Date(at)) }),
});
const add = channel('math/add', { data: v.object({ a: v.number() }), reply: v.number() });

await bus.publish(created.with({ region: 'eu' }), { at: 'now' });
// @ts-expect-error The sender gives the schema's input.
await bus.publish(created.with({ region: 'eu' }), { at: new Date() });
// @ts-expect-error No such parameter.
created.with({ country: 'de' });

await bus.subscribe(created, ({ data, params }) => {
  expectTypeOf(data).toEqualTypeOf<{ at: Date }>();
  expectTypeOf(params.region).toEqualTypeOf<string>();
  // @ts-expect-error No such parameter.
  params.country;
});
// @ts-expect-error The handler wants another payload.
await bus.subscribe(created, ({ data }: { data: { id: number } }) => data.id);
for await (const { data } of await bus.stream(created)) expectTypeOf(data.at).toEqualTypeOf<Date>();

await bus.respond(add, ({ data }) => data.a + 1);
await bus.respond(add, async function* ({ data }) {
  yield data.a;
});
// @ts-expect-error The reply must be a number.
await bus.respond(add, () => 'three');
expectTypeOf((await bus.request(add, { a: 1 })).data).toEqualTypeOf<number>();
// @ts-expect-error A field is missing.
await bus.request(add, {});
for await (const { data } of bus.requestMany(add, { a: 1 })) expectTypeOf(data).toEqualTypeOf<number>();

await bus.subscribe('plain', ({ data }) => expectTypeOf(data).toBeUnknown());
await bus.subscribe<{ id: number }>('plain', ({ data }) => expectTypeOf(data.id).toBeNumber());
