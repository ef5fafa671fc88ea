import { describe, expect, it } from 'vitest';
import { fileOf, patchbus } from './command.js';

const SECRET_URL = 'memory://ada:hunter2@here?token=hunter2';

describe('the command line', () => {
  it("prints help with examples on stdout, and keeps the environment's URL out of it", async () => {
    for (const args of [['--help'], ['sub', '--help']]) {
      const { code, stdout, stderr } = await patchbus(args, { env: { PATCHBUS_URL: SECRET_URL } });
      expect([code, stderr]).toEqual([0, '']);
      expect(stdout).toMatch(/Examples:\n {2}patchbus sub /);
      expect(stdout).not.toContain('hunter2');
    }
  });

  it('refuses broken JSON in a file named for JSON, and warns of it elsewhere', async () => {
    const input = '{"a":1}\n{"a":2,}\n{"a":3,}\n';
    const [named, piped] = await Promise.all([
      patchbus(['pub', 'memory://', 'a', '--lines', '--file', fileOf(input, 'input.jsonl')]),
      patchbus(['pub', 'memory://', 'a', '--lines', '--quiet'], { input }),
    ]);
    expect(named).toMatchObject({ code: 8, stderr: expect.stringMatching(/Line 2 .*not the JSON/) });
    expect(piped).toMatchObject({ code: 0, stderr: expect.stringMatching(/^.*looks like JSON goes as text.*\n$/) });
  });

  it('starts no gateway when its token is empty', async () => {
    const run = await patchbus(['gateway', 'memory://', '--port', '0'], { env: { PATCHBUS_GATEWAY_TOKEN: '' } });
    expect(run).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining('is empty') });
  });

  it.each([
    [['sub', 'a/#'], 2, /set PATCHBUS_URL/],
    [[SECRET_URL, 'sub'], 2, /command comes before the URL/],
    [['sub', 'ada:hunter2@here', 'a'], 2, /must start with a scheme/],
    [['sub', 'memory://', 'a', '--password=hunter2'], 2, /Unknown option '--password'/],
    [['sub', 'memory://', 'a', '--cuont', '1'], 2, /Did you mean --count/],
    [['sub', 'memory://', 'a', '--count', SECRET_URL], 2, /whole number/],
    [['sub', 'memory://', 'a', '--filter', '(a>1)'], 2, /filter/],
    [['sub', 'memory://', 'a', '--filter', '(a=1)', '--group', 'g'], 2, /--drop-unmatched/],
    [['sub', 'memory://', 'a', '--count', '1', '--timeout', '1', '--quiet'], 5, /Got 0 of 1 message/],
    [['pub', 'memory://', 'a', '--file', SECRET_URL], 8, /Cannot read "memory:\/\/here"/],
    [['pub', 'memory://', 'a', '--retain'], 8, /no text in standard input/],
    [['pub', 'memory://', 'a', '{"a":', '--content-type', 'application/json'], 8, /not the JSON/],
  ])('answers %j with exit code %i and one line that holds no password', async (args, expected, text) => {
    const { code, stdout, stderr } = await patchbus(args);
    expect(stderr).toMatch(/^patchbus: .*\n$/);
    expect(stderr).toMatch(text);
    expect(stderr).not.toContain('hunter2');
    expect([code, stdout]).toEqual([expected, '']);
  });
});
