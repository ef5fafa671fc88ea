import { MessagingError, PushStream, type PushStreamOptions } from 'patchbus';

/** Resolves once every promise callback that is due has run. */
export const tick = (): Promise<void> => new Promise((resolve) => setImmediate(resolve));

export const range = (length: number): number[] => Array.from({ length }, (_, index) => index);

export function latch() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

export const never = (): Promise<never> => new Promise(() => {});

/**
 * A source that behaves like the bus: it records each emit's outcome, and closes only when all have settled. An outcome
 * is `'pending'`, `'finished'`, the code of a MessagingError, or any other error itself.
 */
export function testSource<T = number>(options?: PushStreamOptions) {
  let emit: (value: T) => void | Promise<void>;
  const pending: Promise<unknown>[] = [];
  const source = {
    outcomes: [] as unknown[],
    starts: 0,
    closes: 0,
    signal: undefined as AbortSignal | undefined,
    end: () => {},
    fail: (_error: unknown) => {},
    /** Emits all the values at once, without waiting. */
    send(...values: T[]) {
      for (const value of values) {
        const index = source.outcomes.push('pending') - 1;
        const record = (outcome: unknown) => {
          source.outcomes[index] = outcome instanceof MessagingError ? outcome.code : outcome;
        };
        pending.push((async () => emit(value))().then(() => record('finished'), record));
      }
    },
    stream: new PushStream<T>((send, signal) => {
      emit = send;
      source.starts++;
      source.signal = signal;
      return new Promise((resolve, reject) => {
        source.end = resolve;
        source.fail = reject;
      });
    }, options).onClose(async () => {
      await Promise.all(pending);
      await tick();
      source.closes++;
    }),
  };
  return source;
}

/** Consumes a stream, and shows its values so far and how it ended. */
export function consume<T>(stream: PushStream<T>, work?: (value: T) => unknown) {
  const values: T[] = [];
  const take = (value: T) => {
    values.push(value);
    return work?.(value);
  };
  const result = stream.forEach(take).then(
    () => 'ended',
    (error) => (error instanceof MessagingError ? error.code : error),
  );
  return { values, result };
}
