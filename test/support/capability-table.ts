import { readFileSync } from 'node:fs';

/** One broker's column of docs/capabilities.md, in the form of `status().capabilities`. */
export function documentedCapabilities(column) {
  const lines = readFileSync(new URL('../../docs/capabilities.md', import.meta.url), 'utf8').split('\n');
  const [head, , ...rows] = lines
    .filter((line) => line.startsWith('|'))
    .map((line) => line.split('|').map((cell) => cell.trim()));
  const answers = { yes: true, no: false };
  return Object.fromEntries(rows.map((cells) => [cells[1].replaceAll('`', ''), answers[cells[head.indexOf(column)]]]));
}

/** The table has no column for `qos: 0`; a note below it gives the difference. */
export const MQTT_QOS_0 = {
  ...documentedCapabilities('MQTT 5'),
  confirms: false,
  durableGroups: false,
  noResponder: false,
};
