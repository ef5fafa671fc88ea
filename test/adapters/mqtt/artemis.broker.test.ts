import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it } from 'vitest';
import { documentedCapabilities } from '../../support/capability-table.js';
import { conformanceCases, describeTargets } from '../../support/conformance.js';
import { startArtemis } from '../../support/harness/index.js';
import { skipOnArtemis } from '../amqp1/broker-faults.js';

// With its journal on, Artemis 2.57.0 reorders QoS 1 deliveries to any MQTT client.
const broker = await startArtemis({ properties: { persistenceEnabled: false } });
afterAll(() => broker?.dispose());

/** Artemis can hang up on one of two clients that start a shared subscription at once, so they join one at a time here. */
const joining = new Map();
function oneAtATime(consume) {
  return (spec, receiver) => {
    if (spec.group === undefined) return consume(spec, receiver);
    const join = () => consume(spec, receiver);
    joining.set(spec.pattern, joining.get(spec.pattern)?.then(join, join) ?? join());
    return joining.get(spec.pattern);
  };
}

function adapter() {
  const inner = mqtt({ url: `mqtt://${broker.host}:${broker.port}` });
  const connect = async (context) => {
    const connection = await inner.connect(context);
    // Artemis does not report "no matching subscribers". MQTT allows that, and gives a client no way to find out.
    Object.assign(connection.capabilities, { noResponder: false });
    return Object.assign(connection, { consume: oneAtATime(connection.consume.bind(connection)) });
  };
  return { ...inner, connect };
}

const RETAINED = /retained message, until an empty one clears it/;

describe.skipIf(!broker)('MQTT on Artemis', () => {
  describeTargets(
    {
      name: 'version 5',
      adapter,
      capabilities: { ...documentedCapabilities('MQTT 5'), noResponder: false },
      skip: (name) =>
        RETAINED.test(name)
          ? 'Artemis keeps a retained publish from connected wildcard subscribers'
          : skipOnArtemis(name),
    },
    {
      name: 'version 3.1.1',
      adapter: () => mqtt({ url: `mqtt://${broker.host}:${broker.port}`, version: '3.1.1' }),
      capabilities: documentedCapabilities('MQTT 3.1.1'),
      skip: skipOnArtemis,
    },
  );

  // This fails once Artemis is fixed, and the case then no longer needs to be skipped.
  it('fails the skipped case on retained messages through a bug in the broker', async () => {
    const { run } = conformanceCases({ name: '', adapter, patience: 8000 }).find(({ name }) => RETAINED.test(name));
    await expect(run()).rejects.toThrow('Only 1 arrived');
    expect(broker.log()).toMatch(/AMQ832000.*\n.*NullPointerException.*getSubscriptionItem/);
  });
});
