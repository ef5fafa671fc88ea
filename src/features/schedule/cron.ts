import { type MessagingError, missingPackage } from '../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import { invalid } from './options.js';

/** The first tick after a time, or `undefined` if there is none. Times are milliseconds since the epoch. */
export type Timetable = (after: number) => number | undefined;

/** Also keeps out the dates that croner would take in place of an expression. */
const CHARACTERS = /^[\w\s*?,/#@-]{1,1000}$/;
/** A number that means a weekday, and not for a step or for the n-th such day of the month. */
const NUMBERED_DAY = /(?:^|[,-])\d/;

/** Throws `INVALID_OPTION` for an expression or a zone that is not valid. */
export async function cronTimetable(expression: string, timeZone: string | undefined): Promise<Timetable> {
  const invalidCron = (why: string, cause?: unknown): MessagingError =>
    invalid(`The cron expression ${quote(expression)} is not valid: ${why}.`, cause);
  const fields = expression.trim().split(/\s+/);
  const nickname = fields.length === 1 && expression.includes('@');
  const quartz = fields.length === 6 || fields.length === 7;
  if (!CHARACTERS.test(expression)) throw invalidCron('it holds a character that cron does not have');
  if (!nickname && !quartz && fields.length !== 5)
    throw invalidCron("it needs Unix's five fields, or Quartz's six or seven");
  if (quartz && NUMBERED_DAY.test(fields[5] as string) && fields[3] !== '?') {
    // Quartz would refuse it, so it comes from one of the tools that have six fields and count from 0.
    throw invalidCron(
      'its weekday is ambiguous. Write names, such as MON-FRI, or "?" as the day of the month for Sunday = 1',
    );
  }
  checkZone(timeZone);
  const { Cron } = await import('croner').catch(missingPackage('The option "cron"', 'croner'));
  // Quartz's name for the last day of the week, which croner lacks.
  if (quartz && fields[5]?.toUpperCase() === 'L') fields[5] = 'SAT';
  try {
    const cron = new Cron(fields.map((field) => (field === '?' ? '*' : field)).join(' '), {
      timezone: timeZone,
      alternativeWeekdays: quartz,
      // Quartz's "0/15".
      sloppyRanges: true,
      // So that "30 2,14 * * *" survives a change of the clocks as "30 2 * * *" does.
      fixedTimeRule: 'no-wildcard',
    });
    return (after) => cron.nextRun(new Date(after))?.getTime();
  } catch (cause) {
    throw invalidCron(reasonOf(cause).replace(/^CronPattern: /, ''), cause);
  }
}

function checkZone(timeZone: string | undefined): void {
  try {
    new Intl.DateTimeFormat('en', { timeZone });
  } catch (cause) {
    throw invalid(`The time zone ${quote(String(timeZone))} is unknown. Use a name such as "Europe/Berlin".`, cause);
  }
}
