// SHA-256 (FIPS 180-4) of whole words. The browser's own is asynchronous and needs HTTPS, and a
// library's would take a tenth of the plugin's size.

const PRIMES: number[] = [];
for (let candidate = 2; PRIMES.length < 64; candidate++)
  if (PRIMES.every((prime) => candidate % prime)) PRIMES.push(candidate);

/** Returns the first 32 bits after the point of each prime's root. */
const fractions = (root: (prime: number) => number) =>
  Int32Array.from(PRIMES, (prime) => (root(prime) % 1) * 2 ** 32);
const ROUND_CONSTANTS = fractions(Math.cbrt);

const rotated = (word: number, bits: number) => (word >>> bits) | (word << (32 - bits));

/** Returns the digest in hexadecimal digits. */
export function sha256({ buffer }: Int32Array | Float32Array): string {
  const message = new DataView(buffer);
  const words = buffer.byteLength / 4;
  // A set bit and the length in bits follow the message, which is padded to blocks of 16 words.
  const padded = 16 * Math.ceil((words + 3) / 16);
  const state = fractions(Math.sqrt).slice(0, 8);
  const schedule = new Int32Array(64);
  for (let start = 0; start < padded; start += 16) {
    for (let i = 0, at = start; i < 16; i++, at++)
      schedule[i] = at < words ? message.getInt32(4 * at) : at === words ? 1 << 31 : 0;
    if (start + 16 === padded) schedule.set([words / 2 ** 27, 32 * words], 14);
    for (let i = 16; i < 64; i++) {
      const early = schedule[i - 15];
      const late = schedule[i - 2];
      schedule[i] =
        schedule[i - 16] +
        schedule[i - 7] +
        (rotated(early, 7) ^ rotated(early, 18) ^ (early >>> 3)) +
        (rotated(late, 17) ^ rotated(late, 19) ^ (late >>> 10));
    }
    let a = state[0];
    let b = state[1];
    let c = state[2];
    let d = state[3];
    let e = state[4];
    let f = state[5];
    let g = state[6];
    let h = state[7];
    for (let i = 0; i < 64; i++) {
      const choice = (e & f) ^ (~e & g);
      const majority = (a & b) ^ (a & c) ^ (b & c);
      const sum =
        0 |
        (h +
          (rotated(e, 6) ^ rotated(e, 11) ^ rotated(e, 25)) +
          choice +
          ROUND_CONSTANTS[i] +
          schedule[i]);
      h = g;
      g = f;
      f = e;
      e = (d + sum) | 0;
      d = c;
      c = b;
      b = a;
      a = (sum + (rotated(a, 2) ^ rotated(a, 13) ^ rotated(a, 22)) + majority) | 0;
    }
    state[0] += a;
    state[1] += b;
    state[2] += c;
    state[3] += d;
    state[4] += e;
    state[5] += f;
    state[6] += g;
    state[7] += h;
  }
  return Array.from(state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
}
