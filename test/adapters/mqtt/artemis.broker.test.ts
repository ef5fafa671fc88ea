import { describeConformance } from 'patchbus/conformance';
import { mqtt } from 'patchbus/mqtt';
import { afterAll, describe, expect, it } from 'vitest';
import { startArtemis } from '../../support/harness/index.js';
import { withinArtemis } from '../amqp1/broker-faults.js';

// With its journal on, Artemis 2.57.0 reorders QoS 1 deliveries to any MQTT client.
const broker = await startArtemis({ properties: { persistenceEnabled: false } });
afterAll(() => broker?.dispose());

/** Artemis can hang up on one of two clients that start a shared subscription at once, so they take turns here. */
const joining = new Map();
function takingTurns(consume) {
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
    // MQTT lets a broker keep quiet about "no matching subscribers", and gives a client no way to ask. Artemis does.
    Object.assign(connection.capabilities, { noResponder: false });
    return Object.assign(connection, { consume: takingTurns(connection.consume.bind(connection)) });
  };
  return { ...inner, connect };
}

const RETAINED = /retained message, until an empty one clears it/;

describe.skipIf(!broker).concurrent('MQTT on Artemis', () => {
  const target = { name: 'version 5', adapter };
  describeConformance(target, { describe, it: withinArtemis((name, body) => RETAINED.test(name) || it(name, body)) });

  const old = () => mqtt({ url: `mqtt://${broker.host}:${broker.port}`, version: '3.1.1' });
  describeConformance({ name: 'version 3.1.1', adapter: old }, { describe, it: withinArtemis(it) });

  // This fails once the broker is mended, and the case can then join the others.
  const expectBrokersFault = (name, body) =>
    it(`is kept by a fault of the broker from passing "${name}"`, async () => {
      await expect(body()).rejects.toThrow('Only 1 arrived');
      expect(broker.log()).toMatch(/AMQ832000.*\n.*NullPointerException.*getSubscriptionItem/);
    });
  describeConformance(
    { ...target, patience: 8000 },
    { describe: (_, body) => body(), it: (name, body) => RETAINED.test(name) && expectBrokersFault(name, body) },
  );
});
