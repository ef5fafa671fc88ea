import { schedule } from 'patchbus/schedule';
import { describe, expect, it, vi } from 'vitest';
import { failure } from '../../support/bus.js';
import { START, useFakeClock } from './clock.js';

useFakeClock();

const DAY = 86_400_000;

/** The first ticks, as the clock read when each ran. */
async function ticks(options, count, from = START) {
  vi.setSystemTime(from);
  const times = [];
  const running = await schedule(() => times.push(new Date().toISOString().slice(0, 19)), options);
  while (times.length < count && running.next) vi.advanceTimersByTime(running.next - Date.now());
  await running.close();
  return times;
}

describe('weekdays', () => {
  // January 2030 starts on a Tuesday.
  it.each([
    ['0 12 * * 0', [6, 13]],
    ['0 12 * * 7', [6, 13]],
    ['0 12 * * 1', [7, 14]],
    ['0 12 * * 1-5', [1, 2, 3, 4, 7]],
    ['0 12 * * 5L', [25]],
    ['0 12 2 * MON', [2, 7]],
    ['0 0 12 ? * 1', [6, 13]],
    ['0 0 12 ? * 7', [5, 12]],
    ['0 0 12 ? * 2-6', [1, 2, 3, 4, 7]],
    ['0 0 12 ? * MON-FRI', [1, 2, 3, 4, 7]],
    ['0 0 12 * * mon-fri', [1, 2, 3, 4, 7]],
    ['0 0 12 ? * 2-6/2', [2, 4, 7]],
    ['0 0 12 ? * FRI-MON', [4, 5, 6, 7, 11]],
    ['0 0 12 ? * 6#3', [18]],
    ['0 0 12 * * FRI#3', [18]],
    ['0 0 12 ? * 6L', [25]],
    ['0 0 12 ? * L', [5, 12]],
    ['0 0 12 L * ?', [31]],
    ['0 0 12 5W * ?', [4]],
    ['0 0 12 1/5 * ? 2030', [1, 6, 11]],
  ])('%s runs on %j January', async (cron, days) => {
    const expected = days.map((day) => `2030-01-${String(day).padStart(2, '0')}T12:00:00`);
    expect(await ticks({ cron, timeZone: 'UTC' }, days.length)).toEqual(expected);
  });

  it.each(['0 0 12 * * 1', '0 0 12 * * MON,5', '0 0 12 * * 1-5 2030'])('%s is refused as ambiguous', async (cron) => {
    await expect(ticks({ cron }, 1)).rejects.toEqual(failure('INVALID_OPTION', /ambiguous.*MON-FRI/));
  });
});

describe('when the clocks of a zone change', () => {
  const berlin = (cron, count, from) => ticks({ cron, timeZone: 'Europe/Berlin' }, count, Date.parse(from));

  it('a time that is skipped runs just after the gap', async () => {
    const expected = ['2030-03-30T01:30:00', '2030-03-31T01:00:00', '2030-04-01T00:30:00'];
    expect(await berlin('30 2 * * *', 3, '2030-03-30T00:00Z')).toEqual(expected);
  });

  it('a time that comes twice runs once', async () => {
    const expected = ['2030-10-27T00:30:00', '2030-10-27T13:30:00', '2030-10-28T01:30:00'];
    expect(await berlin('30 2,14 * * *', 3, '2030-10-27T00:00Z')).toEqual(expected);
  });

  it('an hourly job keeps its pace', async () => {
    const expected = ['00', '01', '02'].map((hour) => `2030-10-27T${hour}:30:00`);
    expect(await berlin('30 * * * *', 3, '2030-10-27T00:00Z')).toEqual(expected);
  });
});

it('waits for longer than a timer can hold', async () => {
  const far = START + 2 ** 31 + 352;
  expect(await ticks({ at: new Date(far) }, 2)).toEqual(['2030-01-25T20:31:24']);
  expect(await ticks({ cron: '0 0 1 2 *', timeZone: 'UTC' }, 1)).toEqual(['2030-02-01T00:00:00']);
  const [first, second] = (await ticks({ every: 30 * DAY }, 2)).map((time) => Date.parse(`${time}Z`));
  expect(second - first).toBe(30 * DAY);
});

it('gives a period the same ticks whenever a node starts', async () => {
  const expected = ['2030-01-01T00:00:10', '2030-01-01T00:00:20'];
  for (const late of [1, 9999]) expect(await ticks({ every: 10_000 }, 2, START + late)).toEqual(expected);
});

it.each([{ every: 1000 }, { cron: '* * * * * ?' }])(
  '%j runs only the latest of the ticks it slept through',
  async (when) => {
    const times = [];
    await using _ = await schedule(({ time }) => times.push(time - START), when);
    vi.setSystemTime(START + 400 * DAY + 500);
    vi.advanceTimersByTime(1600);
    expect(times).toEqual([400 * DAY + 1000, 400 * DAY + 2000]);
  },
);

it('repeats no tick when the clock is set back', async () => {
  const times = [];
  await using _ = await schedule(({ time }) => times.push(time - START), { every: 1000 });
  vi.advanceTimersByTime(2000);
  vi.setSystemTime(START);
  vi.advanceTimersByTime(3000);
  expect(times).toEqual([1000, 2000, 3000]);
});

it.each([
  [{ cron: '* * * *' }, /five fields/],
  [{ cron: '61 * * * *' }, /"61 \* \* \* \*" is not valid/],
  [{ cron: '0 0 12 ? * 0' }, /not valid/],
  [{ cron: '2031-01-01T00:00:00' }, /character/],
  [{ cron: '0 0 12 L-3 * ?' }, /'L-3'/],
  [{ cron: '0 0 22-2 * * ?' }, /'22-2'/],
  [{ cron: '@reboot' }, /not valid/],
  [{ cron: '0 0 30 2 *' }, /no time to come/],
  [{ cron: '0 0 0 1 1 ? 2020' }, /no time to come/],
  [{ cron: '@daily', timeZone: 'Mars/Olympus' }, /zone "Mars\/Olympus"/],
  [{ every: 1000, timeZone: 'UTC' }, /goes with "cron"/],
  [{ every: 0.5 }, /whole number/],
  [{ at: new Date(START - 1000) }, /has passed/],
  [{ at: new Date(Number.NaN) }, /valid Date/],
  [{ every: 1000, cron: '@daily' }, /exactly one/],
  [{}, /exactly one/],
  [{ every: 1000, timezone: 'UTC' }, /Did you mean "timeZone"/],
  [undefined, /must be an object/],
])('refuses %j at once', async (options, text) => {
  await expect(ticks(options, 1)).rejects.toEqual(failure('INVALID_OPTION', text));
  expect(vi.getTimerCount()).toBe(0);
});
