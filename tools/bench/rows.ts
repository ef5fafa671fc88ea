import type { RunConfig } from './contender.js';
import type { ContenderName } from './runner.js';
import type { Workload } from './workloads.js';

/** One line of the table. The first contender is ours, and the ratios are to it. */
export interface Row {
  readonly broker: RunConfig['broker'];
  readonly title: string;
  readonly workload: Workload;
  readonly durable?: boolean;
  readonly contenders: readonly ContenderName[];
}

const EVENTS: Workload = { kind: 'events', bytes: 256, inFlight: 200, unreceived: 1000 };
const LARGE: Workload = { kind: 'events', bytes: 64 * 1024, inFlight: 200, unreceived: 200 };
const requests = (inFlight: number): Workload => ({ kind: 'requests', bytes: 256, inFlight });

function rowsOf(broker: Row['broker'], raw: ContenderName, ...forEvents: ContenderName[]): Row[] {
  const publishers = ['patchbus', raw, ...forEvents, 'NestJS'] as const;
  const requesters = ['patchbus', raw, 'NestJS', 'Moleculer'] as const;
  return [
    { broker, title: 'events', workload: EVENTS, contenders: [...publishers, 'Moleculer'] },
    { broker, title: '64 KiB events', workload: LARGE, contenders: [...publishers, 'Moleculer'] },
    { broker, title: 'durable group', workload: EVENTS, durable: true, contenders: publishers },
    { broker, title: '64 requests', workload: requests(64), contenders: requesters },
    { broker, title: 'round trip', workload: requests(1), contenders: requesters },
    // `postEvent` has no promise to wait for, so here only the unreceived messages bound either side.
    { broker, title: 'bridge', workload: { ...EVENTS, inFlight: 1000 }, contenders: ['bridge', 'patchbus'] },
  ];
}

export const ROWS: readonly Row[] = [
  ...rowsOf('mqtt', 'mqtt'),
  ...rowsOf('amqp', 'amqplib'),
  ...rowsOf('kafka', 'kafkajs', 'kafkajs batched'),
  { broker: 'websocket', title: 'events', workload: EVENTS, contenders: ['patchbus', 'Socket.IO'] },
  { broker: 'local', title: 'events', workload: EVENTS, contenders: ['EventAdmin', 'mqemitter', 'eventemitter2'] },
];
