// How many bytes a mesh's records may take, so that its tables stay light in video memory.

import type { Decoded } from "../decoder/decoded.js";
import type { Cells } from "./cells.js";
import type { Panels } from "./panels.js";

/** The tables promise 240 and 48. The rest is for the overshoot that sets the thrift. */
const BYTES_A_KERNEL = 220;
const BYTES_A_TRIANGLE = 41;
/** The thrift grows by this power of e for each whole budget that the records are ahead. */
const GAIN = 80;
/** Past this the look would suffer, so the budget gives way. */
const MOST_THRIFT = 400;

/** The sizes here are those of three/layout.ts. */
export class Budget {
  private bytes: number;
  private recordBytes: number;
  private leastThrift: number;

  constructor(
    { kernels, surface }: Decoded,
    panels: Panels,
    private cells: Cells,
    slots: number,
  ) {
    const cellCount = cells.splits.length;
    const meanBytes = 4 * 2 ** Math.ceil(Math.log2(Math.ceil(slots / 4)));
    const fixed = 48 * panels.count + 1.4 * meanBytes * cellCount + 4 * cells.firstLists[cellCount];
    this.bytes = Math.max(
      BYTES_A_KERNEL * kernels.count + BYTES_A_TRIANGLE * surface.faces - fixed,
      1,
    );
    // On a dense mesh a kernel's flaws are spread over many faces, so each one mends little.
    this.leastThrift = surface.faces > 3 * kernels.count ? 0.2 : 1;
    this.recordBytes = 16 + 16 * Math.ceil((slots + 4) / 8);
  }

  /** Returns a factor on the squared tolerances, once the share `done` of the kernels is written. */
  thrift(records: number, clips: number, done: number): number {
    const spent = this.recordBytes * records + 16 * clips + 4 * this.cells.count;
    return Math.min(
      this.leastThrift * Math.exp(GAIN * Math.max(spent / this.bytes - done, 0)),
      MOST_THRIFT,
    );
  }
}
