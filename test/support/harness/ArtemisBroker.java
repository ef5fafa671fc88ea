import org.apache.activemq.artemis.core.config.impl.ConfigurationImpl;
import org.apache.activemq.artemis.core.server.ActiveMQServer;
import org.apache.activemq.artemis.core.server.ActiveMQServers;
import org.apache.activemq.artemis.spi.core.security.ActiveMQJAASSecurityManager;

/** Runs Artemis from its jars, configured by the properties files that the argument lists. */
public class ArtemisBroker {
  public static void main(String[] args) throws Exception {
    ActiveMQServer server =
        ActiveMQServers.newActiveMQServer(new ConfigurationImpl(), null, new ActiveMQJAASSecurityManager("artemis"), true);
    server.setProperties(args[0]);
    server.start();
    if (!server.isActive()) System.exit(1);
    Runtime.getRuntime().addShutdownHook(new Thread(() -> {
      try {
        server.stop();
      } catch (Exception error) {
        error.printStackTrace();
      }
    }));
    Thread.currentThread().join();
  }
}
