/** A Pandino bundle activator that joins its framework's events to a broker. */
import { type Bus, connect } from 'patchbus';
import { bridge, type PandinoContext } from 'patchbus/pandino';

export class BrokerActivator {
  readonly #url: string;
  #bus: Bus | undefined;

  constructor(url: string) {
    this.#url = url;
  }

  async start(context: PandinoContext): Promise<void> {
    this.#bus = await connect(this.#url);
    await bridge(context, this.#bus, {
      outbound: ['orders/*'],
      inbound: [{ channels: 'devices/*', to: 'remote/devices/*' }],
    });
  }

  /** Closing the bus sends what has been posted, and closes the bridge. */
  async stop(): Promise<void> {
    await this.#bus?.close();
  }
}
