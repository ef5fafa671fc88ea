import { isUtf8 } from 'node:buffer';
import { type Command, Option } from 'commander';
import { abortable } from '../../core/async/waiting.js';
import { quote } from '../../core/errors/text.js';
import { type Message, packetOf } from '../../core/extension.js';
import { type Content, headerValuesOf, payloadOf } from './payload.js';
import { warnLimited } from './stderr.js';
import { writeOut } from './stdout.js';

export interface FormatFlags {
  json?: boolean;
  verbose?: boolean;
  newline: boolean;
}

/** Control characters, and those that break a line or reorder it. */
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

export function addFormatOptions(command: Command): Command {
  const json = new Option('--json', 'print a JSON object per line, with channel, data and headers');
  return command
    .addOption(json.conflicts(['verbose', 'newline']))
    .option('-v, --verbose', 'print the channel before each payload')
    .option('--no-newline', 'add no line end, as for saving a binary payload');
}

/** Resolves to `false` if the reader has closed the pipe. */
export function printMessage(
  message: Message,
  content: Content,
  flags: FormatFlags,
  signal: AbortSignal,
): Promise<boolean> {
  return abortable(writeOut(format(message, content, flags)), signal);
}

/** A file or pipe gets bytes. For a terminal, control characters are escaped. */
function format(message: Message, content: Content, { json, verbose, newline }: FormatFlags): string | Uint8Array {
  if (json) return `${asJson(message, content)}\n`;
  const before = verbose ? `${escapeControls(message.channel)} ` : '';
  const after = newline ? '\n' : '';
  const { isTTY } = process.stdout;
  // Compressed bodies cannot be told apart by line ends. Without those, the body is being saved as it travelled.
  if (!isTTY && !newline) return Buffer.concat([Buffer.from(before), message.body]);
  if (content.error) {
    warnLimited('compressed', `A message on ${quote(message.channel)} is printed still compressed: ${content.error}.`);
  }
  if (isTTY) return before + forTerminal(content) + after;
  return Buffer.concat([Buffer.from(before), content.body, Buffer.from(after)]);
}

/** The escapes are JSON's, so JSON stays valid. */
function escapeControls(text: string): string {
  return text.replace(UNSAFE, (one) => SHORT_ESCAPES[one] ?? `\\u${one.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function forTerminal(content: Content): string {
  const payload = payloadOf(content);
  if (payload.form !== 'bytes') return escapeControls(payload.text);
  const bytes = Buffer.from(content.body);
  if (isUtf8(bytes)) return escapeControls(bytes.toString());
  const asHex = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return bytes.toString('latin1').replace(/[^ -[\]-~]/g, asHex);
}

function asJson(message: Message, content: Content): string {
  const { channel, headers, contentType, key, id, correlationId, replyTo } = message;
  const payload = payloadOf(content);
  const binary = payload.form === 'bytes' ? { encoding: 'base64', error: payload.error } : undefined;
  const headerValues = headerValuesOf(message);
  const { contentEncoding } = packetOf(message);
  const rest = JSON.stringify({
    ...binary,
    headers,
    headerValues,
    contentType,
    contentEncoding,
    key,
    id,
    correlationId,
    replyTo,
  });
  let data: string;
  if (payload.form === 'bytes') data = `"${Buffer.from(content.body).toString('base64')}"`;
  else if (payload.form === 'text') data = JSON.stringify(payload.text);
  // In valid JSON a raw line end or tab can only stand between tokens.
  else data = payload.text.replace(/[\r\n\t][ \r\n\t]*/g, '') || 'null';
  return escapeControls(`{"channel":${JSON.stringify(channel)},"data":${data},${rest.slice(1)}`);
}
