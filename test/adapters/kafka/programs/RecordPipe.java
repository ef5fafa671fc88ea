import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Arguments: the broker, a topic to write the input's records to, and topics to print as many records of. A line is a
 * key, a value, and each header's name and value, in hex with commas between them, and "-" for null.
 */
public class RecordPipe {
  static byte[] read(String field) {
    return field.equals("-") ? null : HexFormat.of().parseHex(field);
  }

  static String write(byte[] bytes) {
    return bytes == null ? "-" : HexFormat.of().formatHex(bytes);
  }

  public static void main(String[] args) throws Exception {
    Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "auto.offset.reset", "earliest", "fetch.max.wait.ms", 50);
    var lines = new BufferedReader(new InputStreamReader(System.in)).lines().toList();
    try (var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer())) {
      for (String line : lines) {
        var fields = line.split(",", -1);
        var record = new ProducerRecord<>(args[1], read(fields[0]), read(fields[1]));
        for (int at = 2; at < fields.length; at += 2) {
          record.headers().add(new String(read(fields[at]), StandardCharsets.UTF_8), read(fields[at + 1]));
        }
        producer.send(record);
      }
    }
    try (var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer())) {
      for (String topic : List.of(args).subList(2, args.length)) {
        consumer.assign(List.of(new TopicPartition(topic, 0)));
        for (int left = lines.size(); left > 0; ) {
          for (var record : consumer.poll(Duration.ofSeconds(1))) {
            var fields = new ArrayList<>(List.of(write(record.key()), write(record.value())));
            for (var header : record.headers()) {
              fields.add(write(header.key().getBytes(StandardCharsets.UTF_8)));
              fields.add(write(header.value()));
            }
            System.out.println(String.join(",", fields));
            left--;
          }
        }
      }
    }
  }
}
