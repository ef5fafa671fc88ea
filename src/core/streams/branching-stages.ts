import { onAbort } from '../async/waiting.js';
import { markHandled, type Outcome } from './outcome.js';
import { paced } from './pacing.js';
import { Stage } from './stage.js';

export function merge<T>(first: Stage<T>, others: Stage<T>[]): Stage<T> {
  const inputs = [first.claim(...others), ...others];
  const runInput = async (input: Stage<T>, next: Stage<T>): Promise<void> => {
    try {
      await input.run((value) => next.emit(value));
      // Run this input's `onClose` callbacks now, since the other inputs may never end.
      if (!next.signal.aborted) await input.release();
    } catch (error) {
      if (!next.signal.aborted) next.fail(error);
    }
  };
  return new Stage((next) => Promise.all(inputs.map((input) => runInput(input, next))), first.clock, inputs);
}

export function split<T>(upstream: Stage<T>, predicates: ((value: T) => unknown)[]): Stage<T>[] {
  const { signal } = upstream.claim();
  let running: Promise<void> | undefined;
  let started = false;
  // If the source is still running, the branch rejected the value only because it needs no more, as after `limit`.
  const ignoreStoppedBranch = (error: unknown): void => {
    if (signal.aborted) throw error;
  };
  const route = (value: T): unknown => {
    const waits: Promise<void>[] = [];
    branches.forEach((branch, index) => {
      if (branch.signal.aborted || !predicates[index]?.(value)) return;
      try {
        const outcome = branch.emit(value);
        if (outcome) waits.push(markHandled(outcome.catch(ignoreStoppedBranch)));
      } catch (error) {
        ignoreStoppedBranch(error);
      }
    });
    return waits.length && Promise.all(waits);
  };
  const start = async (): Promise<void> => {
    if (!started) {
      started = true;
      running = upstream.run(route);
    }
    // A consumer may start another branch from its callback, before `running` is assigned.
    await undefined;
    return running;
  };
  const branches = predicates.map(() => new Stage<T>(start, upstream.clock, [upstream]));
  // When the source stops, reject the values that are queued for a branch which was never started.
  onAbort(signal, () => {
    for (const branch of branches) branch.output.clear(signal.reason);
  });
  return branches;
}

/** `expand` returns a plain iterable if it can, which is far cheaper than creating a stage for each value. */
export function flatMap<T, U>(upstream: Stage<T>, expand: (value: T) => Iterable<U> | Stage<U>): Stage<U> {
  return upstream.pipe((next) => {
    const emit = (value: U): Outcome => next.emit(value);
    const emitStage = async (inner: Stage<U>): Promise<void> => {
      const removeAbortListener = onAbort(next.signal, () => inner.stop());
      await inner.consume(emit).finally(removeAbortListener);
      next.signal.throwIfAborted();
    };
    return (value) => {
      const inner = expand(value);
      return inner instanceof Stage ? emitStage(inner.claim()) : emitAll(inner, paced(emit, next.clock));
    };
  });
}

/** Stays synchronous for as long as `emit` does. */
function emitAll<T>(values: Iterable<T>, emit: (value: T) => Outcome): Outcome {
  const waits = (function* () {
    for (const value of values) {
      const outcome = emit(value);
      if (outcome) yield outcome;
    }
  })();
  const first = waits.next();
  if (first.done) return;
  return (async () => {
    try {
      await first.value;
      for (const wait of waits) await wait;
    } finally {
      waits.return();
    }
  })();
}
