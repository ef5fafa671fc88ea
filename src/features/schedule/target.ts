import { checkChannel } from '../../core/channels/names.js';
import { type ChannelLike, nameOf } from '../../core/channels/typed-channel.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { Reporter } from '../../core/errors/reporter.js';
import { dispatchers } from '../../core/events/dispatcher.js';
import type { EventAdmin } from '../../core/events/event-admin.js';
import { type Bus, type BusExtension, findExtension } from '../../core/extension.js';
import { invalid, type ScheduleOptions, type Tick } from './options.js';

/** What a schedule runs on. */
export type Host = Bus | EventAdmin | ((tick: Tick) => unknown);

/** A host, and what each tick does on it. */
export interface Target {
  /** Set if the host is a bus. */
  readonly extension?: BusExtension;
  readonly channel?: string | undefined;
  readonly reporter: Reporter;
  /** No bus or EventAdmin will flush the reporter when it closes. */
  readonly ownsReporter?: boolean;
  /** @param id For the message, if it is to have a particular one. */
  fire(tick: Tick, id?: string): unknown;
  /**
   * Calls `listener` when the host begins to close, and with a timeout of 0 when it waits no longer. Returns the
   * remover. Throws if the host is closed.
   */
  onClosing(listener: (timeout?: number) => void): () => void;
}

/** Throws unless the options name exactly one action, and this host can do it. */
export function targetOf(host: Host, { channel, data, run }: ScheduleOptions): Target {
  if (typeof host === 'function') {
    if ((channel ?? run) !== undefined || data !== undefined) {
      throw invalid('schedule() of a function takes no "channel", "data" or "run".');
    }
    return { reporter: new Reporter(), ownsReporter: true, fire: (tick) => host(tick), onClosing: () => () => {} };
  }
  const dispatcher = dispatchers.get(host);
  const extension = findExtension(host);
  if (!dispatcher && !extension) {
    throw invalid('schedule() takes a bus, an EventAdmin or a function, and then the options.');
  }
  if ((channel === undefined) === (run === undefined) || (run && data !== undefined)) {
    throw invalid('schedule() needs either "channel", perhaps with "data", or "run".');
  }
  const dataFor = async (tick: Tick): Promise<unknown> => {
    if (data === undefined) return { time: tick.time.toISOString() };
    return typeof data === 'function' ? data(tick) : data;
  };

  if (dispatcher) {
    if (channel !== undefined) checkChannel(nameOf(channel));
    return {
      channel: channel && nameOf(channel),
      reporter: dispatcher.reporter,
      // Sent and not posted, so that a run lasts as long as its handlers, which `overlap` goes by.
      fire: async (tick) =>
        run ? run(tick) : (host as EventAdmin).sendEvent(channel as string, (await dataFor(tick)) as object),
      onClosing(listener) {
        dispatcher.checkOpen();
        dispatcher.closingListeners.add(listener);
        return () => void dispatcher.closingListeners.delete(listener);
      },
    };
  }
  const bus = host as Bus;
  const { channels, reporter } = extension as BusExtension;
  return {
    extension,
    channel: channel === undefined ? undefined : channels.channel(channel),
    reporter,
    fire: async (tick, id) => (run ? run(tick) : bus.publish(channel as ChannelLike, await dataFor(tick), { id })),
    onClosing(listener) {
      if (extension?.closing) throw new MessagingError('CLOSED', 'schedule() needs an open bus.');
      return bus.on('state', (state) => extension?.closing && listener(state === 'closed' ? 0 : undefined));
    },
  };
}
