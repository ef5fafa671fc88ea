import { gzipSync } from 'node:zlib';
import { memory } from 'patchbus/memory';
import { expect, it } from 'vitest';
import { open } from '../fixture.js';
import { get, startSse } from './client.js';

const asJson = { contentType: 'application/json' };
const gzipped = { ...asJson, headers: { 'content-encoding': 'gzip' } };

it.each([undefined, 'bigint', 'string'])('keeps numbers as written, with bigIntegers: %s', async (bigIntegers) => {
  const { bus, url } = await startSse({}, await open(memory(), { bigIntegers }));
  const stream = await get(`${url}?pattern=a`);
  await bus.publish('a', Buffer.from('[1766592000123456789,\n0.1234567890123456789, 1e400]'), asJson);
  await stream.events(1);
  expect(stream.fields('data')[0]).toContain('"data":[1766592000123456789,0.1234567890123456789,1e400]');
  expect(bus.log).toEqual([]);
});

it('decompresses, and sends as it travelled what would be too large, with one warning', async () => {
  const { bus, url } = await startSse({}, await open(memory(), { maxMessageBytes: 1000 }));
  const stream = await get(`${url}?pattern=a`);
  const large = gzipSync(JSON.stringify('x'.repeat(1000)));
  for (const body of [gzipSync('{"a":1}'), large, large]) await bus.publish('a', body, gzipped);
  const base64 = large.toString('base64');
  expect(await stream.events(3)).toMatchObject([{ data: { a: 1 } }, { base64 }, { base64 }]);
  expect(bus.log).toEqual([expect.stringMatching(/as base64.*maxMessageBytes/)]);
});

it('tells of a message that was withheld before the response began', async () => {
  const broker = memory();
  const sender = await open(broker);
  await sender.publish('log', 'x'.repeat(2000));
  await sender.publish('log', 'small');
  const { url } = await startSse({}, await open(broker, { maxMessageBytes: 1000 }));
  const stream = await get(`${url}?pattern=log&from=earliest`);
  expect(await stream.events(2)).toMatchObject([{ code: 'TOO_LARGE' }, { data: 'small' }]);
});
