/** The data is damaged, or past a limit. */
export class HKTexError extends Error {}

/** The data is sound, but cannot be shown here. The fallback can. */
export class UnsuitableError extends HKTexError {}
