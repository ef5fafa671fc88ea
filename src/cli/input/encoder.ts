import { JSON_TYPE, parseContentType } from '../../core/codecs/content-type.js';
import { reasonOf } from '../../core/errors/text.js';
import type { Bus } from '../../core/extension.js';
import { inputError, usageError } from '../errors.js';
import type { Content, ContentFlags } from './content.js';

const JSON_FILE = /\.(?:json|jsonl|ndjson)$/i;
/** A `[` alone does not count, since log lines often start with one. */
const LOOKS_LIKE_JSON = /^\s*(?:\{|\[\s*[{"])/;

/** Returns a function that picks a payload's content type. JSON is sent as written, so long numbers keep their digits. */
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
      throw usageError('Text is sent as UTF-8. For another charset, send the bytes with --raw.');
    }
    const problem = type && !mustBeJson ? undefined : jsonError(content);
    if (problem && mustBeJson && content !== '') {
      const text = `The data is not the JSON that its ${type ? 'content type' : "file's name"} promises: ${problem}.`;
      throw inputError(`${text} Fix it, or send it with --raw or --content-type text/plain.`);
    }
    if (type) return { data: Buffer.from(content), contentType };
    if (!problem && headers) return { data: Buffer.from(content), contentType: JSON_TYPE };
    if (problem && !warned && LOOKS_LIKE_JSON.test(content)) {
      warned = true;
      warn?.(`Data that looks like JSON goes as text: ${problem}. --content-type application/json would refuse it.`);
    }
    return { data: content };
  };
}

function jsonError(text: string): string | undefined {
  // A failed parse is slow, and most text is ruled out by its first character.
  if (!/^\s*(?:[-\d"[{]|true|false|null)/.test(text)) return 'it does not start with a value';
  try {
    JSON.parse(text);
    return undefined;
  } catch (error) {
    return reasonOf(error);
  }
}
