/** CRC-32C, eight bytes at a step. kafkajs's goes a byte at a time, which is most of the cost of a large message. */
const POLYNOMIAL = 0x82f63b78;

/** Row `n`, of 256 entries, is a byte's effect when `n` more bytes follow it. */
const TABLE = new Int32Array(8 * 256);
const at = (index: number): number => TABLE[index] as number;

for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ POLYNOMIAL : crc >>> 1;
  TABLE[byte] = crc;
}
for (let index = 256; index < TABLE.length; index++)
  TABLE[index] = (at(index - 256) >>> 8) ^ at(at(index - 256) & 0xff);

export function crc32c(bytes: Uint8Array): number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let crc = -1;
  let offset = 0;
  for (const end = bytes.length - 8; offset <= end; offset += 8) {
    const low = crc ^ view.getInt32(offset, true);
    const high = view.getInt32(offset + 4, true);
    crc =
      at(1792 + (low & 0xff)) ^
      at(1536 + ((low >>> 8) & 0xff)) ^
      at(1280 + ((low >>> 16) & 0xff)) ^
      at(1024 + (low >>> 24));
    crc ^=
      at(768 + (high & 0xff)) ^ at(512 + ((high >>> 8) & 0xff)) ^ at(256 + ((high >>> 16) & 0xff)) ^ at(high >>> 24);
  }
  for (; offset < bytes.length; offset++) crc = (crc >>> 8) ^ at((crc ^ view.getUint8(offset)) & 0xff);
  return ~crc >>> 0;
}
