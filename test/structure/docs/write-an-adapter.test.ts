import { readFileSync } from 'node:fs';
import { describeConformance } from 'patchbus/conformance';
import { describe, expect, it } from 'vitest';
import { hub } from '../../../examples/adapter/hub.js';

const adapter = hub();
describe.concurrent('the example adapter', () => {
  describeConformance({ name: 'the hub', adapter: () => adapter }, { describe, it });
});

describe('docs/write-an-adapter.md', () => {
  const page = readFileSync('docs/write-an-adapter.md', 'utf8');

  it('shows the example exactly as it is tested', () => {
    expect(page).toContain(`\`\`\`ts\n${readFileSync('examples/adapter/hub.ts', 'utf8')}\`\`\``);
  });
});
