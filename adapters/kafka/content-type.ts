/** Reads the content type in the forms that Kafka's clients write it, since Kafka itself has no field for one. */

const NAME = /^content[-_]?type$/i;
const MEDIA_TYPE = /^[\w.+-]+\/[\w.+-]+\s*(?:;|$)/;

/** Whether this is a spelling of the header, such as Spring Cloud Stream's `contentType`. */
export const isContentTypeName = (name: string): boolean =>
  (name.length === 11 || name.length === 12) && NAME.test(name);

/** Spring writes header values as JSON: a content type as a string in quotes, or as the fields of its `MimeType`. */
export function unquoteContentType(value: string): string {
  if (value[0] !== '"' && value[0] !== '{') return value;
  try {
    const parsed = JSON.parse(value);
    if (typeof parsed === 'string') return parsed;
    const { type, subtype, parameters } = parsed;
    if (typeof type !== 'string' || typeof subtype !== 'string') return value;
    return [`${type}/${subtype}`, ...Object.entries(parameters ?? {}).map((pair) => pair.join('='))].join(';');
  } catch {
    return value;
  }
}

/** The content type of a record that has no `content-type` header. */
export function contentTypeIn(headers: Readonly<Record<string, string>>): string | undefined {
  const http = headers['Content-Type'];
  if (http) return unquoteContentType(http);
  for (const name of Object.keys(headers)) {
    if (!isContentTypeName(name)) continue;
    const value = unquoteContentType(headers[name] as string).trim();
    // An application may use such a name for something else, as in `contentType: article`.
    if (MEDIA_TYPE.test(value)) return value;
  }
  return undefined;
}
