import { expect, it } from 'vitest';
import { OrderCheck } from './order.js';

const byChannel = () => 0;
const byKey = (n) => n % 2;

/** Among the numbers, 'stall' and 'recover' mark the start and the end of a stall. */
function check(sequenceOf, arrivals, rejected = []) {
  const order = new OrderCheck(sequenceOf);
  for (const n of arrivals) {
    if (typeof n === 'number') order.record(n);
    else order.stalled = n === 'stall';
  }
  return order.result(new Set(arrivals.filter((n) => !rejected.includes(n))));
}

it('accepts ascending numbers, with gaps and with redeliveries', () => {
  expect(check(byChannel, [0, 1, 4, 1, 4, 0, 5])).toEqual({ checked: 4, reordered: [], lateAfterStall: 0 });
});

it('names every message that a later one overtook', () => {
  expect(check(byChannel, [0, 3, 1, 2, 4]).reordered).toEqual(['1 after 3', '2 after 3']);
});

it('lets one key overtake another only where order is by key', () => {
  expect(check(byKey, [1, 3, 0, 2]).reordered).toEqual([]);
  expect(check(byChannel, [1, 3, 0, 2]).reordered).toHaveLength(2);
  expect(check(byKey, [1, 3, 2, 0]).reordered).toEqual(['0 after 2']);
});

it('gives a publish that rejected no place in the order, early or late', () => {
  expect(check(byChannel, [9, 1, 2, 0], [0, 9])).toEqual({ checked: 2, reordered: [], lateAfterStall: 0 });
});

it('allows a late message during a stall, and neither before nor after it', () => {
  expect(check(byChannel, [1, 0, 'stall', 5, 2, 'recover', 3, 6])).toEqual({
    checked: 6,
    reordered: ['0 after 1', '3 after 5'],
    lateAfterStall: 1,
  });
});
