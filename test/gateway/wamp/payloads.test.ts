import { gzipSync } from 'node:zlib';
import { memory } from 'patchbus/memory';
import { describe, expect, it } from 'vitest';
import { collect, open } from '../fixture.js';
import { joined, raw, startWamp } from './clients.js';

const NUMBERS = '1766592000123456789,-9007199254740993,0.1234567890123456789,1e400,1.0,-0';
const asJson = { contentType: 'application/json' };
const textOf = ({ body }) => Buffer.from(body).toString();

/** Clients of both versions, whose frames are kept as text, since parsing would round them. */
async function start(options = {}) {
  const { bus, gateway } = await startWamp({}, await open(memory(), options));
  const clients = [await raw(gateway.url, 'wamp'), await joined(gateway.url), await joined(gateway.url)];
  const [one, two, other] = clients.map((client) => {
    const frames = [];
    client.ws.on('message', (data) => frames.push(String(data)));
    return { ...client, gets: (text) => expect.poll(() => frames.join('\n')).toContain(text) };
  });
  one.send(5, 'news');
  one.send(2, 'settled', 'nobody');
  await one.next(4);
  two.send(32, 1, {}, 'news');
  two.send(64, 2, {}, 'work');
  await two.next(65);
  return { bus, one, two, other, counters: () => bus.status().counters };
}

describe.each([undefined, 'bigint', 'string'])('numbers, with bigIntegers: %s', (bigIntegers) => {
  it('stay as written in events', async () => {
    const { bus, one, two, other, counters } = await start({ bigIntegers });
    const received = await collect(bus, 'news');
    other.ws.send(`[16,1.0,{},"news",[${NUMBERS}],{"k":[${NUMBERS}]}]`);
    await two.gets(`{},[${NUMBERS}],{"k":[${NUMBERS}]}]`);
    await one.gets(`[8,"news",[${NUMBERS},{"k":[${NUMBERS}]}]]`);
    one.ws.send('[7,"news",1766592000123456789]');
    await two.gets('{},[1766592000123456789]]');
    await bus.publish('news', Buffer.from(`{"bus":[${NUMBERS}]}`), asJson);
    await one.gets(`[8,"news",{"bus":[${NUMBERS}]}]`);
    await two.gets(`[{"bus":[${NUMBERS}]}]]`);
    expect(received.slice(0, 2).map(textOf)).toEqual([`[${NUMBERS},{"k":[${NUMBERS}]}]`, '1766592000123456789']);
    expect(counters().altered).toBe(0);
  });

  it('stay as written in calls, results and errors', async () => {
    const { one, two, other } = await start({ bigIntegers });
    other.ws.send(`[48,1,{"timeout":5000.0},"work",[${NUMBERS}]]`);
    await two.gets(`[68,1,1,{},[${NUMBERS}]]`);
    two.ws.send(`[70,1,{},[${NUMBERS}]]`);
    await other.gets(`[50,1,{},[${NUMBERS}]]`);
    other.send(48, 2, {}, 'work');
    await two.next(68, 1);
    two.ws.send(`[8,68,2,{},"app.error",[${NUMBERS}],{"k":1e400}]`);
    await other.gets(`[8,48,2,{},"app.error",[${NUMBERS}],{"k":1e400}]`);
    one.ws.send(`[2,9007199254740993,"work",${NUMBERS}]`);
    await two.gets(`[68,3,1,{},[${NUMBERS}]]`);
    two.ws.send('[8,68,3,{},"app.error",["no",9007199254740993]]');
    await one.gets('[4,9007199254740993,"app.error","no",["no",9007199254740993]]');
  });
});

it('refuses a number in place of keyword arguments', async () => {
  const { other } = await start();
  other.ws.send('[16,1,{},"news",[],1.0]');
  expect(await other.closed).toBe(4400);
});

it("gives the application's own JSON codec plain numbers", async () => {
  const given = [];
  const encode = (data) => Buffer.from(String(given.push(data)));
  const { other } = await start({ bigIntegers: 'bigint', codecs: [{ ...asJson, encode, decode: () => 1 }] });
  other.ws.send('[16,1,{},"news",[1.0,9007199254740993]]');
  await expect.poll(() => given).toContainEqual([1, 9007199254740993n]);
});

it('decompresses an event', async () => {
  const { bus, two } = await start();
  await bus.publish('news', gzipSync('{"a":1}'), { ...asJson, headers: { 'content-encoding': 'gzip' } });
  await two.gets('[{"a":1}]]');
});

describe('what does not arrive whole is counted and logged', () => {
  it.each([
    [
      'an event that cannot be decoded',
      ({ bus }) => bus.publish('news', Buffer.from('{'), asJson),
      2,
      /missed a message/,
    ],
    [
      'a malformed list',
      ({ bus }) => bus.publish('news', 1, { headers: { 'wamp-exclude': '7' } }),
      2,
      /must be JSON arrays/,
    ],
    ['a refused publish of version 1', ({ one }) => one.send(7, 'a/+', 1), 1, /refused an event/],
    ['a refused publish of version 2', ({ other }) => other.send(16, 1, {}, 'a.+'), 1, /refused an event/],
    [
      'a publish that a callee cannot get',
      ({ bus }) => bus.publish('work', Buffer.from('{'), asJson),
      1,
      /callee of "work" failed/,
    ],
  ])('%s, with one warning for its repeats', async (_name, cause, dropped, warning) => {
    const started = await start();
    for (let round = 0; round < 3; round++) await cause(started);
    await expect.poll(() => started.counters().dropped).toBe(3 * dropped);
    expect(started.bus.log.filter((line) => warning.test(line))).toHaveLength(1);
  });

  it('an invocation that is not answered in time', async () => {
    const { bus, other } = await start();
    other.send(48, 1, { timeout: 100 }, 'work');
    await expect.poll(() => bus.log.join()).toMatch(/callee of "work" did not answer/);
  });

  it('the arguments of an error that version 1 has no room for', async () => {
    const { one, two, counters } = await start();
    one.send(2, 'c', 'work');
    await two.next(68);
    two.send(8, 68, 1, {}, 'app.error', ['no', 7], { k: 1 });
    await one.gets('[4,"c","app.error","no",{"k":1}]');
    expect(counters().altered).toBe(1);
  });

  it("a codec's data that JSON cannot carry", async () => {
    const codec = {
      contentType: 'a/b',
      encode: () => Uint8Array.of(1),
      decode: () => ({ id: 2n ** 64n, t: Number.NaN }),
    };
    const { bus, two } = await start({ codecs: [codec] });
    await bus.publish('news', {}, { contentType: 'a/b' });
    await two.gets('[{"id":18446744073709551616,"t":null}]]');
    expect(bus.log.join()).toMatch(/data\.t is NaN/);
  });
});
