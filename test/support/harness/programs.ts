import { execFile } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';

/** Runs a program to its end. Rejects, with what it printed, unless it exits with 0. */
export async function run(file: string, args: readonly string[], env?: NodeJS.ProcessEnv): Promise<string> {
  try {
    return (await promisify(execFile)(file, args, { env, timeout: 120_000, maxBuffer: 64 * 2 ** 20 })).stdout;
  } catch (error) {
    const { message, stdout = '' } = error as Error & { stdout?: string };
    throw new Error(`${message}${stdout}`.trim());
  }
}

/** The full path of a program, looked for in the given folders and then on the PATH. */
export function findProgram(name: string, ...folders: string[]): string | undefined {
  return [...folders, ...(process.env.PATH ?? '').split(delimiter)]
    .filter(Boolean)
    .map((folder) => join(folder, name))
    .find(isExecutable);
}

function isExecutable(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export function lastLines(text: string, count: number): string {
  return text.trimEnd().split('\n').slice(-count).join('\n');
}
