import { checkOptions } from '../options/check-options.js';
import { closeRules } from './option-rules.js';
import type { CloseOptions } from './options.js';

export interface Closable extends AsyncDisposable {
  close(options?: CloseOptions): Promise<void>;
}

/** The `close` of a public handle, which checks its options, and the same for `await using`. */
export function closable(close: (options?: CloseOptions) => Promise<void>): Closable {
  return {
    async close(options) {
      checkOptions('close()', options, closeRules);
      await close(options);
    },
    [Symbol.asyncDispose]: () => close(),
  };
}
