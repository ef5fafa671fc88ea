import { describeConformance } from 'patchbus/conformance';
import { memory } from 'patchbus/memory';
import { describe, it } from 'vitest';

describeConformance({ name: 'memory', adapter: () => memory({ url: 'memory://conformance' }) }, { describe, it });
