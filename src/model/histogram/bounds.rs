//! Where exponential buckets end. Clients see these numbers, so they agree with Prometheus's to the last bit.

use std::sync::LazyLock;

/// Half of `2^(1 / 2^schema)` for schemas 1 to 8, rounded as Prometheus has them.
const HALF_FACTORS: [f64; 8] = [
    std::f64::consts::FRAC_1_SQRT_2.next_down(),
    0.5946035575013605,
    0.5452538663326288,
    0.5221368912137069,
    0.5109485743270583,
    0.5054446430258502,
    0.5027149505564014,
    0.5013556375251013,
];

/// The bounds from 1 up to 2 at schema 8. Each schema puts a bound after each of the coarser one's, a factor above it.
static OCTAVE: LazyLock<Vec<f64>> = LazyLock::new(|| {
    let refine = |coarser: Vec<f64>, half| coarser.into_iter().flat_map(|bound| [bound, 2.0 * half * bound]).collect();
    HALF_FACTORS.into_iter().fold(vec![1.0], refine)
});

/// Where the positive bucket with this index ends. The last one with finite numbers ends at the largest float.
pub fn upper(index: i32, schema: i32) -> f64 {
    let finest = i64::from(index) << (8 - schema);
    let fraction = OCTAVE[(finest & 255) as usize];
    let exponent = (finest >> 8).clamp(-2000, 2000);
    if (fraction, exponent) == (1.0, 1024) {
        return f64::MAX;
    }
    // In two steps, of which only the second can round, as the whole power may not be a float.
    let power = |exponent: i64| f64::from_bits(((exponent + 1023) as u64) << 52);
    fraction * power(exponent / 2) * power(exponent - exponent / 2)
}
