import { deferred, onAbort } from '../async/waiting.js';
import { PushStream } from '../streams/push-stream.js';
import { MONITOR, type Role } from './bindings.js';
import type { Dispatcher } from './dispatcher.js';
import type { MonitorOptions, Topics } from './options.js';
import { compileSelection, Registration } from './registration.js';

/** A stream that subscribes when its consumer starts and unsubscribes when it ends. Bad arguments throw immediately. */
export function eventStream<T>(
  dispatcher: Dispatcher,
  role: Role,
  topics: Topics,
  { live = true, ...options }: MonitorOptions,
): PushStream<T> {
  dispatcher.checkOpen();
  const { targets } = compileSelection(topics, options);

  return new PushStream<T>(async (emit, stopped) => {
    const ended = deferred();
    const endWhenEmpty = (): void => void Registration.drained(registration).then(ended.resolve);
    const registration = new Registration(
      dispatcher,
      targets,
      { ...options, timeout: Infinity },
      {
        role,
        name: role === MONITOR ? 'monitor' : 'stream',
        detached: true,
        handle: (event) => emit(event as T),
        onSuspend: ended.reject,
        onShutdown: endWhenEmpty,
      },
    );
    const { signal } = options;
    const removeAbortListener = signal && onAbort(signal, () => ended.reject(signal.reason));
    onAbort(stopped, () => {
      registration.close();
      ended.resolve();
    });
    if (!live && registration.state === 'active') {
      registration.update({ topics: [] });
      endWhenEmpty();
    }
    try {
      await ended.promise;
    } finally {
      removeAbortListener?.();
      registration.close();
    }
  });
}
