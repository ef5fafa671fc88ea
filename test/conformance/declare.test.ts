import { setTimeout as sleep } from 'node:timers/promises';
import { describeConformance } from 'patchbus/conformance';
import { memory } from 'patchbus/memory';
import { describe, expect, it, vi } from 'vitest';
import { declareCase } from '../../src/conformance/declare.js';
import { TestContext } from '../../src/conformance/test-context.js';
import { documentedCapabilities } from '../support/capability-table.js';
import { conformanceCases } from '../support/conformance.js';

const ALL = documentedCapabilities('Memory');
const NO_RETAIN = { ...ALL, retain: false };

/** A target on a new memory broker, whose connections report these capabilities. */
function targetWith(capabilities, more = {}) {
  const broker = memory();
  const connect = async (context) =>
    Object.defineProperty(await broker.connect(context), 'capabilities', { value: capabilities });
  return { name: 'test', adapter: () => ({ name: broker.name, url: broker.url, connect }), ...more };
}

const find = (target, words) => conformanceCases(target).find(({ name }) => name.includes(words));
const RETAINED = 'until an empty one clears it';

describe('a case that needs a capability', () => {
  it.each([
    ['is there', ALL, ALL, ''],
    ['is lacking', NO_RETAIN, NO_RETAIN, ' [lacks retain: checks only for UNSUPPORTED]'],
    ['is not declared', NO_RETAIN, undefined, ' [needs retain, or else checks only for UNSUPPORTED]'],
  ])('says in its name what it checks when that %s', async (_, actual, capabilities, note) => {
    const { name, skip, run } = find(targetWith(actual, { capabilities }), RETAINED);
    expect([name.split(RETAINED)[1], skip]).toEqual([note, false]);
    await run();
  });

  it.each([
    [ALL, NO_RETAIN],
    [NO_RETAIN, ALL],
  ])('fails if its name would be untrue (%#)', async (actual, capabilities) => {
    await expect(find(targetWith(actual, { capabilities }), RETAINED).run()).rejects.toThrow('capabilities differ');
  });

  it('fails if a call that should be refused succeeds, and does not run its body', async () => {
    const [declared, body] = [vi.fn(), vi.fn()];
    declareCase(declared, targetWith(NO_RETAIN), 'a case', { needs: ['retain'], probe: async () => {} }, body);
    await expect(declared.mock.calls[0][1]()).rejects.toThrow('Expected UNSUPPORTED, but the call succeeded.');
    expect(body).not.toHaveBeenCalled();
  });
});

describe('a case that is left out', () => {
  const reasons = (target) =>
    conformanceCases(target).flatMap(({ name, skip }) => (skip ? [/\[skipped: (.*)\]$/.exec(name)[1]] : []));
  const complete = { flood: true, unreachable() {}, withPassword() {}, restart() {} };

  it('is skipped with the member that the target does not have', () => {
    expect(reasons(targetWith(ALL))).toEqual(Object.keys(complete).map((member) => `the target has no "${member}"`));
    expect(reasons(targetWith(ALL, complete))).toEqual([]);
  });

  it("is skipped with the reason that the target's skip() gives", () => {
    const target = targetWith(ALL, { ...complete, skip: (name) => (name.endsWith(RETAINED) ? 'a bug' : undefined) });
    expect([reasons(target), find(target, RETAINED).skip]).toEqual([['a bug'], true]);
  });

  it('is not declared to a runner without it.skip, which gets all the others', () => {
    const [target, names] = [targetWith(ALL), []];
    describeConformance(target, { describe: (_, body) => body(), it: (name) => names.push(name) });
    const running = conformanceCases(target).filter(({ skip }) => !skip);
    expect(names).toEqual(running.map(({ name }) => name.split(' > ').at(-1)));
  });
});

describe('a wait', () => {
  const target = targetWith(ALL, { patience: 1000 });

  it('outlasts patience while messages move', () =>
    TestContext.run(target, async (t) => {
      const slowly = async () => {
        for (const end = Date.now() + 2 * t.patience; Date.now() < end; await sleep(10)) await t.bus.publish('a', 1);
        return 'done';
      };
      expect(await t.wait('it is done', slowly())).toBe('done');
    }));

  it('fails once none has moved for that long', async () => {
    const stuck = TestContext.run(target, (t) => t.wait('it is done', new Promise(() => {})));
    await expect(stuck).rejects.toThrow('Gave up waiting until it is done: no progress for 1000 ms.');
  });
});
