import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';

it('infers the type of the values through sources, stages and terminal operations', () => {
  const { status, stdout } = spawnSync('node_modules/.bin/tsc', ['-p', 'test/core/streams/fixtures'], {
    encoding: 'utf8',
  });
  expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
});
