import { memory } from 'patchbus/memory';
import { documentedCapabilities } from '../../support/capability-table.js';
import { describeTargets } from '../../support/conformance.js';

describeTargets({
  name: 'memory',
  adapter: () => memory({ url: 'memory://conformance' }),
  capabilities: documentedCapabilities('Memory'),
  flood: true,
});
