// The payload's three streams: numbers, range ANS words and raw bits.

import { allWithin, ensure, within } from "./errors.js";

const TOTAL = 2 ** 24;
const WORD = 2 ** 32;
const DIRECT = 8;

const unfolded = (value: number) => (value % 2 ? -(value + 1) / 2 : value / 2);

export class Streams {
  private cursor = 0;
  private numbersEnd: number;
  private words: number;
  private bit: number;
  // The halves of the coder's 64-bit state.
  private high = 0;
  private low = 0;
  private view: DataView;

  constructor(private data: Uint8Array) {
    this.view = new DataView(data.buffer, data.byteOffset, data.length);
    this.numbersEnd = data.length;
    const numberBytes = this.number();
    this.words = this.number();
    this.numbersEnd = this.cursor + numberBytes;
    this.bit = 8 * within(this.numbersEnd + 4 * this.words, 0, data.length, "the payload's length");
    this.refill();
    this.refill();
  }

  number(): number {
    let value = 0;
    for (let scale = 1; scale < 2 ** 49 && this.cursor < this.numbersEnd; scale *= 128) {
      const byte = this.data[this.cursor++];
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    ensure(false, "a number is cut short");
  }

  private refill() {
    if (this.high === 0 && this.words > 0) {
      this.high = this.low;
      this.low = this.view.getUint32(this.numbersEnd + 4 * --this.words, true);
    }
  }

  private token(starts: Int32Array): number {
    const slot = this.low & (TOTAL - 1);
    let token = 0;
    while (starts[token + 1] <= slot) token++;
    const weight = starts[token + 1] - starts[token];
    // In parts, as the whole product does not fit a double.
    const upper = (this.high >>> 16) * weight;
    const carried = Math.floor(upper / 256);
    const lower =
      (((this.high & 65535) << 8) | (this.low >>> 24)) * weight +
      slot -
      starts[token] +
      (upper - 256 * carried) * TOTAL;
    this.high = carried + Math.floor(lower / WORD);
    this.low = lower >>> 0;
    this.refill();
    return token;
  }

  private valueOfToken(token: number): number {
    let value = 0;
    let scale = 1;
    for (let width = ((token - DIRECT) >> 1) + 2; width > 0; width--, this.bit++, scale *= 2) {
      value += ((this.data[this.bit >>> 3] >> (this.bit & 7)) & 1) * scale;
    }
    return (2 + (token & 1)) * scale + value;
  }

  private group(values: Float64Array, rows: Int32Array) {
    const kind = this.number();
    const size = within(Math.floor(kind / 2), 1, 96, "an alphabet");
    const centre = unfolded(this.number());
    const counts = new Int32Array(size).fill(1);
    const starts = new Int32Array(size + 1);
    for (let done = 0; done < rows.length; ) {
      starts[size] = TOTAL;
      for (let token = size - 1; token > 0; token--) {
        starts[token] =
          starts[token + 1] - Math.floor((counts[token] * (TOTAL - size)) / (size + 3 * done)) - 1;
      }
      for (
        const stop = Math.min(done + Math.max(4, Math.floor(done / 3)), rows.length);
        done < stop;
        done++
      ) {
        const token = size > 1 ? this.token(starts) : 0;
        counts[token] += 3;
        const value = token < DIRECT ? token : this.valueOfToken(token);
        values[rows[done]] = centre + (kind % 2 ? value : unfolded(value));
      }
    }
    ensure(this.bit <= 8 * this.data.length, "the raw bits run out");
  }

  column(count: number, contextOf: (row: number) => number = () => 0): Float64Array {
    const contexts = new Int32Array(count);
    let least = 0;
    let most = 0;
    for (let row = 0; row < count; row++) {
      contexts[row] = contextOf(row);
      least = Math.min(least, contexts[row]);
      most = Math.max(most, contexts[row]);
    }
    const ends = new Int32Array(most - least + 2);
    for (let row = 0; row < count; row++) ends[contexts[row] - least + 1]++;
    for (let i = 1; i < ends.length; i++) ends[i] += ends[i - 1];
    const rows = new Int32Array(count);
    for (let row = 0; row < count; row++) rows[ends[contexts[row] - least]++] = row;
    const values = new Float64Array(count);
    for (let i = 0, start = 0; start < count; start = ends[i++]) {
      if (ends[i] > start) this.group(values, rows.subarray(start, ends[i]));
    }
    return values;
  }

  /** The running sums of a column. */
  sums(count: number): Float64Array {
    const values = this.column(count);
    for (let i = 1; i < count; i++) values[i] += values[i - 1];
    return values;
  }

  rising(count: number, limit: number, what: string): Float64Array {
    const values = this.sums(count);
    for (let i = 1; i < count; i++) within(values[i], values[i - 1], limit, what);
    return allWithin(values, 0, limit - 1, what);
  }

  finish() {
    const isSpent = this.cursor === this.numbersEnd && 8 * this.data.length - this.bit < 8;
    ensure(
      isSpent && this.high + this.low + this.words === 0,
      "they hold more than their header says",
    );
  }
}
