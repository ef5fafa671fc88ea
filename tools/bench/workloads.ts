import type { Contender, Payload, Publish, RunConfig, SendRequest } from './contender.js';

export type Workload =
  | { readonly kind: 'events'; readonly bytes: number; readonly inFlight: number; readonly unreceived: number }
  | { readonly kind: 'requests'; readonly bytes: number; readonly inFlight: number };

/** One round's outcome. Latencies are in milliseconds. */
export interface Measurement {
  readonly perSecond: number;
  /** Microseconds of the process's CPU for each message, at both ends together. */
  readonly cpu?: number;
  /** The same for the rest of the machine, which is mostly the broker. */
  readonly brokerCpu?: number;
  readonly p50?: number;
  readonly p99?: number;
}

export type Round = (milliseconds: number) => Promise<Measurement>;

const STALL_TIMEOUT = 30_000;

function payloadsOf(bytes: number): (seq: number) => Payload {
  const make = (seq: number, note: string): Payload => ({ seq, device: 'meter-0042', celsius: 21.5, ok: true, note });
  const note = 'x'.repeat(Math.max(0, bytes - JSON.stringify(make(100_000, '')).length));
  return (seq) => make(seq, note);
}

/** Connects a contender, and returns what runs one round of the workload on it. */
export async function prepare(contender: Contender, config: RunConfig, workload: Workload): Promise<Round> {
  if (workload.kind === 'requests') {
    return requestRounds((await contender.requests?.(config, workload.inFlight)) as SendRequest, workload);
  }
  const counters = { sent: 0, received: 0, sum: 0, wake: () => {} };
  const publish = await contender.events?.(config, ({ seq }) => {
    counters.sum += seq;
    if (++counters.received === counters.sent || counters.sent - counters.received === workload.unreceived >> 1)
      counters.wake();
  });
  return eventRounds(publish as Publish, workload, counters);
}

/**
 * Measures end to end: the clock stops when the last message has been handled. The number of unreceived messages is
 * limited too, so that a contender that does not wait for confirmations cannot pile them up in the broker.
 */
function eventRounds(
  publish: Publish,
  { bytes, inFlight, unreceived }: Extract<Workload, { kind: 'events' }>,
  counters: { sent: number; received: number; sum: number; wake(): void },
): Round {
  const payload = payloadsOf(bytes);
  return (milliseconds) =>
    new Promise((resolve, reject) => {
      const [start, first] = [performance.now(), counters.sent];
      const stalled = () =>
        reject(new Error(`${counters.sent - counters.received} of ${counters.sent} messages never arrived.`));
      const timer = setTimeout(stalled, milliseconds + STALL_TIMEOUT);
      let [unconfirmed, over, pumping] = [0, false, false];
      const confirmed = (): void => {
        unconfirmed--;
        pump();
      };
      const pump = (): void => {
        if (pumping) return;
        pumping = true;
        while (!over && unconfirmed < inFlight && counters.sent - counters.received < unreceived) {
          const result = publish(payload(counters.sent++)) as Promise<unknown> | undefined;
          if (result) unconfirmed++;
          result?.then(confirmed, reject);
          if (counters.sent % 64 === 0) over = performance.now() - start >= milliseconds;
        }
        pumping = false;
        if (!over || unconfirmed > 0 || counters.received < counters.sent) return;
        clearTimeout(timer);
        const complete =
          counters.received === counters.sent && counters.sum === (counters.sent * (counters.sent - 1)) / 2;
        if (complete) resolve({ perSecond: ((counters.sent - first) * 1000) / (performance.now() - start) });
        else reject(new Error('The messages that arrived are not those that were sent.'));
      };
      counters.wake = pump;
      pump();
    });
}

function requestRounds(request: SendRequest, { bytes, inFlight }: Workload): Round {
  const payload = payloadsOf(bytes);
  let next = 0;
  return async (milliseconds) => {
    const times: number[] = [];
    const start = performance.now();
    const loop = async (): Promise<void> => {
      for (let now = start; now - start < milliseconds; ) {
        const [seq, sentAt] = [next++, now];
        if ((await request(payload(seq))).seq !== seq) throw new Error('A reply belongs to another request.');
        now = performance.now();
        times.push(now - sentAt);
      }
    };
    await new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(new Error('A request was never answered.')), milliseconds + STALL_TIMEOUT);
      const loops = Promise.all(Array.from({ length: inFlight }, loop));
      loops.then(resolve, reject).finally(() => clearTimeout(timer));
    });
    const perSecond = (times.length * 1000) / (performance.now() - start);
    times.sort((a, b) => a - b);
    return { perSecond, p50: times[times.length >> 1], p99: times[Math.floor(times.length * 0.99)] };
  };
}
