import { Roster } from './roster.js';

/** A promise together with its `resolve` and `reject` functions. */
export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

/** Makes a promise that is settled from outside. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (reason: unknown) => void;
  const promise = new Promise<T>((onValue, onFailure) => {
    resolve = onValue;
    reject = onFailure;
  });
  return { promise, resolve, reject };
}

export function isPromiseLike(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/** One real listener per signal: Node warns of a leak past ten, and many calls may share a signal. */
const abortListeners = new WeakMap<AbortSignal, Roster<number, () => void>>();
let lastListenerId = 0;

/** Calls `listener` when `signal` aborts, or now if it already has. Returns a function that removes the listener. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  if (signal.aborted) {
    listener();
    return () => {};
  }
  const listeners = abortListeners.get(signal) ?? listenForAbort(signal);
  const id = ++lastListenerId;
  listeners.set(id, listener);
  return () => void listeners.delete(id);
}

function listenForAbort(signal: AbortSignal): Roster<number, () => void> {
  const listeners = new Roster<number, () => void>();
  abortListeners.set(signal, listeners);
  const notify = (): void => {
    // One listener may remove another.
    for (const id of listeners.keys()) listeners.get(id)?.();
    listeners.clear();
  };
  signal.addEventListener('abort', notify, { once: true });
  return listeners;
}

/** Resolves after `ms`, or sooner when `signal` aborts. It never rejects. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    let removeListener: (() => void) | undefined;
    const wake = (): void => {
      clearTimeout(timer);
      removeListener?.();
      resolve();
    };
    const timer = setTimeout(wake, ms);
    if (signal) removeListener = onAbort(signal, wake);
  });
}

/** Settles as `work` does, or rejects with the signal's reason if that aborts first. */
export function abortable<T>(work: PromiseLike<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const removeListener = onAbort(signal, () => reject(signal.reason));
    Promise.resolve(work).then(resolve, reject).then(removeListener);
  });
}

/** Resolves to whether `work` resolved or rejected within `ms`. */
export function settlesWithin(work: PromiseLike<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms, false);
    const settled = (): void => {
      clearTimeout(timer);
      resolve(true);
    };
    work.then(settled, settled);
  });
}

/** Lets callers wait until a predicate is true. Its owner calls `check` whenever the result may have changed. */
export class Condition {
  readonly #isMet: () => boolean;
  #waiting: Deferred<void> | undefined;

  constructor(isMet: () => boolean) {
    this.#isMet = isMet;
  }

  wait(): Promise<void> {
    if (this.#isMet()) return Promise.resolve();
    this.#waiting ??= deferred();
    return this.#waiting.promise;
  }

  check(): void {
    if (!this.#waiting || !this.#isMet()) return;
    this.#waiting.resolve();
    this.#waiting = undefined;
  }
}
