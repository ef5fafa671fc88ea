import { bridge, EventAdmin } from 'patchbus';
import { acceptRedrives, redrive } from 'patchbus/jobs';
import { memory } from 'patchbus/memory';
import { expect, it, vi } from 'vitest';
import { SpyAdapter } from '../../../src/conformance/spy-adapter.js';
import { collect, dataOf, failure, openBus, range } from '../../support/bus.js';
import { startScript } from '../../support/processes.js';

const group = 'workers';
const QUICK = { idle: 40 };
const fail = () => expect.fail('broken');
const deadLettersSent = (bus, count) => expect.poll(() => bus.status().counters.deadLettered).toBe(count);

/** A broker on which the group has failed on that many jobs, and has gone. */
async function withDeadLetters(count, options = {}) {
  const broker = memory();
  const bus = await openBus(broker);
  await bus.subscribe('jobs/+', fail, { group, retry: false, ...options });
  await Promise.all(range(count).map((n) => bus.publish('jobs/mail', n)));
  await deadLettersSent(bus, count);
  await bus.close();
  return broker;
}

async function worker(broker) {
  const bus = await openBus(broker);
  const jobs = await collect(bus, 'jobs/+', { group });
  await acceptRedrives(bus, group);
  return jobs;
}

/** An adapter whose connections have some methods replaced. */
const altered = (broker, change) => ({
  name: broker.name,
  url: broker.url,
  async connect(context) {
    const inner = await new SpyAdapter(broker).adapter.connect(context);
    return { ...inner, ...change(inner) };
  },
});

it('hands back more dead letters than fit in memory, in order, and only once', async () => {
  const broker = await withDeadLetters(1200);
  const [jobs, admin] = [await worker(broker), await openBus(broker)];
  expect([await redrive(admin, group, QUICK), await redrive(admin, group, QUICK)]).toEqual([1200, 0]);
  await expect.poll(() => dataOf(jobs)).toEqual(range(1200));
  expect(admin.status().subscriptions).toEqual([]);
});

it('reaches a member on its own bus unasked, and shows wildcards nothing', async () => {
  const bus = await openBus(await withDeadLetters(1));
  const bystanders = [await collect(bus, '#'), await collect(bus, '#', { group: 'audit' })];
  const jobs = await collect(bus, 'jobs/+', { group });
  expect(await redrive(bus, group, QUICK)).toBe(1);
  await expect.poll(() => jobs).toMatchObject([{ channel: 'jobs/mail', data: 0, attempt: 1 }]);
  await bus.close();
  expect([jobs[0].headers, bystanders]).toEqual([{}, [[], []]]);
});

it('does not chase dead letters that fail again, even if the clock of the worker is behind', async () => {
  const bus = await openBus(await withDeadLetters(3));
  const stamp = vi.spyOn(Date.prototype, 'toISOString').mockReturnValue('2000-01-01T00:00:00.000Z');
  await bus.subscribe('jobs/+', fail, { group, retry: false });
  for (const round of [1, 2]) {
    expect(await redrive(bus, group, QUICK)).toBe(3);
    await deadLettersSent(bus, 3 * round);
  }
  stamp.mockRestore();
});

it('ends although new jobs go on failing', async () => {
  const bus = await openBus(await withDeadLetters(3));
  await bus.subscribe('jobs/+', fail, { group, retry: false });
  const running = redrive(bus, group, QUICK);
  const start = Date.now();
  const flood = setInterval(() => Date.now() > start && bus.publish('jobs/mail', 'new'), 2);
  expect(await running.finally(() => clearInterval(flood))).toBe(3);
});

it.each([
  ['its signal aborts', ({ stop }) => stop.abort(new Error('enough')), { message: 'enough' }],
  ['its bus closes', ({ bus }) => void bus.close({ timeout: 0 }), { code: 'CLOSED' }],
  ['the broker refuses', fail, { message: expect.stringMatching(/broken/) }],
])('loses nothing when %s', async (_, interrupt, error) => {
  const [broker, stop] = [await withDeadLetters(300), new AbortController()];
  let sends = 0;
  const bus = await openBus(
    altered(broker, (inner) => ({
      async send(packet) {
        if (++sends === 50) interrupt({ bus, stop });
        await inner.send(packet);
      },
    })),
  );
  await expect(redrive(bus, group, { signal: stop.signal })).rejects.toMatchObject(error);
  expect(await redrive(await openBus(broker), group, QUICK)).toBeGreaterThan(0);
  const jobs = await worker(broker);
  await expect.poll(() => new Set(dataOf(jobs))).toEqual(new Set(range(300)));
});

it('waits out a lost connection', async () => {
  const broker = await withDeadLetters(300);
  const spy = new SpyAdapter(broker);
  let sends = 0;
  const flaky = altered(spy.adapter, (inner) => ({
    async send(packet) {
      if (++sends !== 50) return inner.send(packet);
      spy.cut();
      setTimeout(() => spy.allowReconnect(), 3 * QUICK.idle);
    },
  }));
  await redrive(await openBus(flaky, { reconnect: { delay: 10, maxDelay: 10 } }), group, QUICK);
  const jobs = await worker(broker);
  await expect.poll(() => new Set(dataOf(jobs)).size).toBe(300);
});

it("takes only the group's dead letters from a channel that others use too", async () => {
  const broker = memory();
  const warn = vi.fn();
  const bus = await openBus(broker, { logger: { warn, error() {} } });
  await bus.declare('failed', { group: 'dead-letter' });
  await bus.publish('failed', 'unrelated');
  for (const name of [group, 'others']) {
    await bus.subscribe('jobs/+', vi.fn().mockImplementationOnce(fail), {
      group: name,
      retry: false,
      deadLetter: 'failed',
    });
  }
  await bus.publish('jobs/mail', 'job');
  await deadLettersSent(bus, 2);
  expect(await redrive(bus, group, { ...QUICK, deadLetter: 'failed' })).toBe(1);
  const left = await collect(bus, 'failed', { group: 'dead-letter' });
  await expect
    .poll(() => left.map(({ data, headers }) => headers['dead-letter-group'] ?? data))
    .toEqual(['unrelated', 'others']);
  expect(warn).toHaveBeenCalledWith(expect.stringMatching(/^2 message\(s\) on "failed"/));
});

it('gives a reader of dead letters back the letter that it failed on', async () => {
  const bus = await openBus(await withDeadLetters(1));
  const archive = vi.fn().mockImplementationOnce(fail);
  await bus.subscribe('dead-letter/workers', archive, { group: 'dead-letter', retry: false });
  await deadLettersSent(bus, 1);
  expect(await redrive(bus, 'dead-letter', QUICK)).toBe(1);
  await expect
    .poll(() => archive.mock.calls[1]?.[0])
    .toMatchObject({
      channel: 'dead-letter/workers',
      headers: { 'dead-letter-channel': 'jobs/mail', 'dead-letter-trail': 'dead-letter/workers' },
    });
});

it('keeps to the concurrency of the subscription, and leaves unfinished dead letters to the next member', async () => {
  const broker = await withDeadLetters(2);
  const bus = await openBus(broker);
  const stuck = vi.fn(() => new Promise(() => {}));
  await bus.subscribe('jobs/+', stuck, { group });
  await bus.publish('jobs/mail', 'live');
  expect(await redrive(bus, group, QUICK)).toBe(2);
  expect(stuck).toHaveBeenCalledTimes(1);
  await bus.close({ timeout: 0 });
  const jobs = await worker(broker);
  await expect.poll(() => dataOf(jobs).sort()).toEqual([0, 1, 'live']);
});

it('still handles redriven messages that were waiting when the subscription lost its own consumer', async () => {
  const broker = await withDeadLetters(3);
  let lose;
  const bus = await openBus(
    altered(broker, (inner) => ({
      async consume(spec, receiver) {
        const consumer = await inner.consume(spec, receiver);
        lose ??= () => consumer.close().then(() => receiver.lost(new Error('the queue was deleted')));
        return consumer;
      },
    })),
  );
  const seen = [];
  const redriven = Promise.resolve().then(async () => {
    await bus.subscribe('jobs/+', ({ data }) => seen.push(data) === 1 && redriven, { group });
    await redrive(bus, group, QUICK);
    await lose();
  });
  await expect.poll(() => seen).toEqual([0, 1, 2]);
});

it('keeps waiting jobs, and takes redriven ones again, when only the consumer of the redrive channel is lost', async () => {
  const broker = await withDeadLetters(2);
  let lose;
  const bus = await openBus(
    altered(broker, (inner) => ({
      async consume(spec, receiver) {
        const consumer = await inner.consume(spec, receiver);
        if (spec.pattern.includes('redrive'))
          lose = () => consumer.close().then(() => receiver.lost(new Error('deleted')));
        return consumer;
      },
    })),
  );
  const seen = [];
  const lost = Promise.resolve().then(async () => {
    await bus.subscribe('jobs/+', ({ data }) => seen.push(data) === 1 && lost, { group });
    for (const job of ['running', 'waiting']) await bus.publish('jobs/mail', job);
    await redrive(bus, group, QUICK);
    await lose();
  });
  await expect.poll(() => seen).toEqual(['running', 'waiting', 0, 1]);
  await bus.close();
  expect(seen).toHaveLength(4);
});

it('resolves acceptRedrives() if the subscription closes while the broker has not answered', async () => {
  const consume = vi.fn(() => new Promise(() => {}));
  const bus = await openBus(
    altered(memory(), (inner) => ({
      consume: (spec, receiver) => (spec.pattern.includes('redrive') ? consume() : inner.consume(spec, receiver)),
    })),
  );
  const subscription = await bus.subscribe('jobs/+', fail, { group });
  const accepting = acceptRedrives(bus, group);
  await expect.poll(() => consume).toHaveBeenCalled();
  await subscription.close();
  await expect(accepting).resolves.toBeUndefined();
  expect([bus.status().subscriptions, bus.errors]).toEqual([[], []]);
});

it("reaches a stream and a bridge's route", async () => {
  const streaming = await openBus(await withDeadLetters(1));
  const stream = await streaming.stream('jobs/+', { group });
  await redrive(streaming, group, QUICK);
  expect((await stream.first()).data).toBe(0);

  const [bridged, events, seen] = [await openBus(await withDeadLetters(1)), new EventAdmin(), []];
  events.subscribe('jobs/mail', ({ properties }) => seen.push(properties));
  await bridge(events, bridged, { inbound: [{ channels: 'jobs/+', group }] });
  await redrive(bridged, group, QUICK);
  await expect.poll(() => seen).toEqual([{ data: 0 }]);
});

it('costs a group nothing until it accepts redrives, and then one consumer however often it asks', async () => {
  const patterns = [];
  const bus = await openBus(
    altered(memory(), (inner) => ({ consume: (spec, to) => patterns.push(spec.pattern) && inner.consume(spec, to) })),
  );
  await collect(bus, 'jobs/+', { group });
  expect(patterns).toEqual(['jobs/+']);
  await Promise.all([acceptRedrives(bus, group), acceptRedrives(bus, group)]);
  // Brokers hold dead letters under this name, so it may never change.
  expect(patterns).toEqual(['jobs/+', 'dead-letter/workers/redrive/05p2mwn13xkvo7']);
});

it('refuses bad calls', async () => {
  const bus = await openBus();
  await expect(redrive(bus, 'a/b')).rejects.toEqual(failure('INVALID_OPTION', /The group of redrive/));
  await expect(redrive(bus, group, { idel: 1 })).rejects.toEqual(failure('INVALID_OPTION', /"idle"/));
  await expect(redrive(bus, group, { deadLetter: 'a/#' })).rejects.toEqual(failure('INVALID_CHANNEL'));
  await expect(acceptRedrives(bus, group)).rejects.toEqual(failure('INVALID_OPTION', /Subscribe before/));
  await bus.close();
  await expect(redrive(bus, group)).rejects.toEqual(failure('CLOSED'));
});

it('runs the example', async () => {
  const example = startScript('examples/jobs.ts');
  expect([await example.exited, example.stderr, ...example.stdout.trim().split('\n')]).toEqual([
    0,
    '',
    'Sent to sales',
    expect.stringMatching(/attempt 2: the mailbox is full. It goes to "dead-letter\/mailers"/),
    'Sent to support',
    'Redrove 1 job(s)',
  ]);
});
