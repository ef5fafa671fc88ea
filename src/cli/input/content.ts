/** What `pub`, `request` and the inspector's form send. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { Bus } from '../../core/bus/bus.js';
import { JSON_TYPE, parseContentType } from '../../core/codecs/content-type.js';
import { reasonOf } from '../../core/errors/text.js';
import { repeated } from '../arguments.js';
import { CommandError, EXIT } from '../errors.js';
import { type Line, rawLines, textLines, tooLong } from './lines.js';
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

const JSON_FILE = /\.(?:json|jsonl|ndjson)$/i;
/** Not every `[`, with which log lines often start. */
const LIKE_JSON = /^\s*(?:\{|\[\s*[{"])/;

export function addContentOptions(command: Command): Command {
  const encoding = new Option('--encoding <name>', 'of input without a byte-order mark (default: utf-8)');
  return command
    .option('-f, --file <path>', 'read the data from a file; "-" is standard input')
    .option('--raw', 'send the bytes untouched')
    .addOption(encoding.argParser(encodingNamed).conflicts('raw'))
    .option('--content-type <type>', 'instead of JSON if it parses, else text')
    .option('-H, --header <name=value>', 'add a header; may be repeated', repeated)
    .option('-k, --key <key>', 'messages with one key stay in order');
}

/** The data argument, or else the file or standard input. */
export async function chooseInput(data: string | undefined, { file, raw }: ContentFlags): Promise<Content | Source> {
  if (data === undefined) return Source.open(file);
  if (file !== undefined) throw new CommandError(EXIT.usage, 'Give the data as an argument or with --file, not both.');
  return raw ? Buffer.from(data) : data;
}

/** The whole input as one message. Text gets LF for its line ends, and loses the blank lines around it. */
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
  const reading = { name: source.name, maxBytes: flags.maxBytes, encoding: flags.encoding };
  if (flags.raw) return yield* rawLines(source.chunks(signal), reading);
  for await (const line of textLines(source.chunks(signal), reading)) if (!isBlank(line.content)) yield line;
}

/** Returns what gives content its type. JSON goes as it was written, so a long number keeps its digits. */
export function createEncoder(
  bus: Bus,
  { contentType, file = '' }: Pick<ContentFlags, 'contentType' | 'file'> = {},
  warn?: (text: string) => void,
): (content: Content) => { data: Content; contentType?: string } {
  const { headers } = bus.status().capabilities;
  const type = contentType === undefined ? undefined : parseContentType(contentType);
  const mustBeJson = type ? type.form === 'json' : JSON_FILE.test(file);
  let warned = false;
  return (content) => {
    if (typeof content !== 'string') return { data: content, contentType };
    if (type?.charset && !/^utf-?8$/.test(type.charset)) {
      throw new CommandError(EXIT.usage, 'Text is sent as UTF-8. For another charset, send the bytes with --raw.');
    }
    const fault = type && !mustBeJson ? undefined : jsonFault(content);
    if (fault && mustBeJson && content !== '') {
      const text = `The data is not the JSON that its ${type ? 'content type' : "file's name"} promises: ${fault}.`;
      throw new CommandError(EXIT.input, `${text} Mend it, or send it with --raw or --content-type text/plain.`);
    }
    if (type) return { data: Buffer.from(content), contentType };
    if (!fault && headers) return { data: Buffer.from(content), contentType: JSON_TYPE };
    if (fault && !warned && LIKE_JSON.test(content)) {
      warned = true;
      warn?.(`Data that looks like JSON goes as text: ${fault}. --content-type application/json would refuse it.`);
    }
    return { data: content };
  };
}

function jsonFault(text: string): string | undefined {
  // A failed parse is slow, and most text is ruled out by its first character.
  if (!/^\s*(?:[-\d"[{]|true|false|null)/.test(text)) return 'it does not start with a value';
  try {
    JSON.parse(text);
    return undefined;
  } catch (error) {
    return reasonOf(error);
  }
}

function isBlank(line: string): boolean {
  return line.trim() === '';
}

function encodingNamed(label: string): string {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    throw new InvalidArgumentError('It takes a name such as windows-1252, utf-16le or shift_jis.');
  }
}
