import { describeConformance } from 'patchbus/conformance';
import { memory } from 'patchbus/memory';
import { describe, it } from 'vitest';

const target = { name: 'memory', adapter: () => memory({ url: 'memory://conformance' }), flood: true };
describeConformance(target, { describe, it });
