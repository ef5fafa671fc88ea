/** Reads the payload of `pub` and `request`. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { repeated } from '../arguments.js';
import { usageError } from '../errors.js';
import { type Line, splitLines, textLines, tooLong } from './lines.js';
import { Source } from './source.js';

export interface ContentFlags {
  file?: string;
  raw?: boolean;
  encoding?: string;
  contentType?: string;
  header?: string[];
  key?: string;
  maxBytes: number;
}

export type Content = string | Buffer;

export function addContentOptions(command: Command): Command {
  const encoding = new Option('--encoding <name>', 'of input without a byte-order mark (default: utf-8)');
  return command
    .option('-f, --file <path>', 'read the data from a file; "-" is standard input')
    .option('--raw', 'send the bytes untouched')
    .addOption(encoding.argParser(parseEncoding).conflicts('raw'))
    .option('--content-type <type>', 'instead of JSON if it parses, else text')
    .option('-H, --header <name=value>', 'add a header; may be repeated', repeated)
    .option('-k, --key <key>', 'messages with one key stay in order');
}

/** The data argument, or else the file or standard input. */
export async function chooseInput(data: string | undefined, { file, raw }: ContentFlags): Promise<Content | Source> {
  if (data === undefined) return Source.open(file);
  if (file !== undefined) throw usageError('Give the data as an argument or with --file, not both.');
  return raw ? Buffer.from(data) : data;
}

/** Reads the whole input as one message. In text, line ends become LF, and leading and trailing blank lines are dropped. */
export async function readWhole(source: Source, flags: ContentFlags, signal: AbortSignal): Promise<Content> {
  const { maxBytes, encoding } = flags;
  let length = 0;
  const count = (bytes: number): void => {
    length += bytes;
    if (length > maxBytes) throw tooLong(`The data in ${source.name}`, maxBytes, ', or publish it with --lines');
  };
  if (flags.raw) {
    const chunks: Buffer[] = [];
    for await (const chunk of source.chunks(signal)) {
      count(chunk.length);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }
  const lines: string[] = [];
  for await (const { content } of textLines(source.chunks(signal), { name: source.name, maxBytes, encoding })) {
    if (lines.length === 0 && isBlank(content)) continue;
    count(Buffer.byteLength(content) + Math.min(lines.length, 1));
    lines.push(content);
  }
  return lines.slice(0, lines.findLastIndex((line) => !isBlank(line)) + 1).join('\n');
}

/** A message for each line. In text, blank lines are skipped. */
export async function* readLines(
  source: Source,
  flags: ContentFlags,
  signal: AbortSignal,
): AsyncGenerator<Line<Content>> {
  const options = { name: source.name, maxBytes: flags.maxBytes, encoding: flags.encoding };
  if (flags.raw) return yield* splitLines(source.chunks(signal), options);
  for await (const line of textLines(source.chunks(signal), options)) if (!isBlank(line.content)) yield line;
}

function isBlank(line: string): boolean {
  return line.trim() === '';
}

function parseEncoding(label: string): string {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    throw new InvalidArgumentError('It takes a name such as windows-1252, utf-16le or shift_jis.');
  }
}
