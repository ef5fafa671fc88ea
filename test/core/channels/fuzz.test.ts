import fc from 'fast-check';
import { channel } from 'patchbus';
import { checkChannel, Matcher, matches } from 'patchbus/adapter';
import { expect, it } from 'vitest';
import { checkBrokerPattern } from '../../../src/core/channels/names.js';
import { failure } from '../../support/bus.js';

const names = fc.string({
  unit: fc.constantFrom(...'aa///+*#{}._ $\n\0ü', '\ud800', '_patchbus', '__proto__'),
  maxLength: 8,
});

function accepted(check) {
  try {
    check();
    return true;
  } catch (error) {
    expect(error).toEqual(failure('INVALID_CHANNEL', /^\P{Cc}+$/u));
    return false;
  }
}

it('either refuses a name clearly or can match with it, whatever it holds', () => {
  const check = (pattern, name) => {
    const isChannel = accepted(() => checkChannel(pattern));
    const isPattern = accepted(() => checkBrokerPattern(pattern));
    if (accepted(() => channel(pattern)) || isChannel) expect(isPattern).toBe(true);
    if (!isPattern) return;
    const matcher = new Matcher();
    matcher.add(pattern, 'found');
    expect(matcher.match(name)).toEqual(matches(pattern, name) ? ['found'] : []);
    expect(matches(pattern, pattern.replace(/(?<![^/])[+*#](?![^/])/g, 'x'))).toBe(true);
  };
  fc.assert(fc.property(names, names, check), { seed: 5, numRuns: 3000 });
});
