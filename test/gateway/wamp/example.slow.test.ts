import { expect, it } from 'vitest';
import { startScript } from '../../support/processes.js';

it('the WAMP example runs, and exits by itself', async () => {
  const running = startScript('examples/wamp.ts');
  expect([await running.exited, running.stderr]).toEqual([0, '']);
  expect(running.stdout.trim().split('\n')).toEqual([
    'The client called calc.add: 3',
    "It alone was told: { text: 'Thank you for calling' }",
    'The bus asked page/greet: Hello, bus',
  ]);
});
