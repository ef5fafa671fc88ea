// What the samples in the docs take for granted: the package's exports, and an application's own names.
import type * as patchbus from 'patchbus';

type Work = (...args: unknown[]) => Promise<void>;

declare global {
  const connect: typeof patchbus.connect;
  const channel: typeof patchbus.channel;
  const bridge: typeof patchbus.bridge;
  const relay: typeof patchbus.relay;
  const EventAdmin: typeof patchbus.EventAdmin;
  const PushStream: typeof patchbus.PushStream;
  const PushSource: typeof patchbus.PushSource;
  const TestClock: typeof patchbus.TestClock;
  const amqp: typeof import('patchbus/amqp').amqp;
  const websocket: typeof import('patchbus/websocket').websocket;
  const serve: typeof import('patchbus/gateway').serve;
  const diskOutbox: typeof import('patchbus/outbox').diskOutbox;
  const redrive: typeof import('patchbus/jobs').redrive;
  const acceptRedrives: typeof import('patchbus/jobs').acceptRedrives;
  const expose: typeof import('patchbus/services').expose;
  const remote: typeof import('patchbus/services').remote;
  const currentCall: typeof import('patchbus/services').currentCall;
  const z: typeof import('zod').z;
  type Codec = patchbus.Codec;

  const bus: patchbus.Bus;
  const mqttBus: patchbus.Bus;
  const kafkaBus: patchbus.Bus;
  const events: patchbus.EventAdmin;

  type Order = { amount: number };
  type Job = { id: string };
  type User = { id: string };
  class Calculator {
    add(a: number, b: number): number;
  }

  const alarm: Work, apply: Work, approve: Work, archive: Work, audit: Work, bill: Work, draw: Work;
  const record: Work, remind: Work, review: Work, save: Work, send: Work;
  const ca: string, cert: string, key: string, customerName: string, tenant: string;
  const id: number;
  const signal: AbortSignal;
  const server: import('node:http').Server;
  const child: import('node:child_process').ChildProcess;
  const orders: patchbus.PushStream<Order>;
  const queue: { take(options: { signal: AbortSignal }): Promise<Job>; remove: Work; disconnect: Work };
  const users: { byToken(token: string | undefined): User | undefined };
  const session: { freshToken: typeof freshToken };
  const framework: { getBundleContext(): Parameters<typeof import('patchbus/pandino').bridge>[0] };
  const version1: { call(uri: string, a: number, b: number, done: (error: unknown, sum: number) => void): void };
  const version2: { call(uri: string, args: unknown[]): Promise<{ argsList: unknown[] }> };
  function freshToken(): Promise<string>;
  function authenticate(): User | undefined;
  function authorize(): boolean;
  function mayUse(user: User, channel: string): boolean;
  function tail(file: string, options: { signal?: AbortSignal }): AsyncIterable<string>;
}
