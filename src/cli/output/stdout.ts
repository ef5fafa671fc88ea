import { reasonOf } from '../../core/errors/text.js';
import { CommandError, EXIT } from '../errors.js';

/** Resolves to `true` once the OS has accepted all of `chunk`, and to `false` if the reader has closed the pipe. */
export function writeOut(chunk: string | Uint8Array): Promise<boolean> {
  return new Promise((resolve, reject) => {
    process.stdout.write(chunk, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve(true);
      else if (error.code === 'EPIPE' || error.code === 'ECONNRESET') resolve(false);
      else reject(new CommandError(EXIT.failed, `The output cannot be written: ${reasonOf(error)}.`));
    });
  });
}
