//! How the floats of a page map to integers.
//!
//! Most metrics are short decimals, or sums of them that rounding has moved a little. A scale need not fit every
//! value: the difference between a float's bits and those that its integer gives back is stored as a correction.

use super::require;
use crate::model::simd::{accelerated, append};
use crate::model::varint::Malformed;

/// The powers of ten that a float holds exactly, so that dividing by one gives what parsing the decimal gave.
const POWERS: [f64; 23] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20,
    1e21, 1e22,
];
const SINGLE: u8 = 30;
const DOUBLE: u8 = 31;
/// A scale's number takes the low bits of a byte.
pub const SCALE_BITS: u32 = 5;

/// Scaled values stay below this, well inside an `i64`.
const MAX_SCALED: f64 = (1u64 << 62) as f64;
/// The limit for testing whether a scaled value is a decimal. Above it floats are so sparse that too many pass the test
/// by chance.
const MAX_DECIMAL_TEST: f64 = (1u64 << 49) as f64;
/// Floats near this one are whole numbers, and their low bits are their distance from it. Adding it thus rounds a
/// float, and converts between floats and integers within `2^51`, in a form that the compiler vectorises.
const SHIFT: f64 = (3u64 << 51) as f64;
/// Values are converted in blocks, so that one odd value sends only its block down the slow path.
const BLOCK: usize = 128;
/// A sample this large shows a page's digits, but for exceptions that are too rare to matter.
const SAMPLE: usize = 16;
/// A sampled value that alone needs more digits is treated as an exception, if those digits would cost the other values
/// more than its correction does.
const DIGITS_PER_EXCEPTION: usize = 20;

/// A mapping between the floats of a page and integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// The integer counts units of `10^-digits`.
    Decimal(u8),
    /// The integer is the bits of an `f32`, in the order of the numbers.
    Single,
    /// The same for an `f64`. It fits every value.
    Double,
}

impl Scale {
    pub fn number(self) -> u8 {
        match self {
            Self::Decimal(digits) => digits,
            Self::Single => SINGLE,
            Self::Double => DOUBLE,
        }
    }

    /// The scale that the low bits of `byte` name.
    pub fn from_low_bits(byte: u8) -> Result<Self, Malformed> {
        match byte % (1 << SCALE_BITS) {
            SINGLE => Ok(Self::Single),
            DOUBLE => Ok(Self::Double),
            digits => require(usize::from(digits) < POWERS.len()).map(|()| Self::Decimal(digits)),
        }
    }

    /// The nearest integer, unless the value is off the scale.
    #[inline]
    pub fn to_int(self, value: f64) -> Option<i64> {
        match self {
            Self::Decimal(digits) => {
                let scaled = value * POWERS[usize::from(digits)];
                (scaled.abs() < MAX_SCALED).then(|| round(scaled))
            }
            Self::Single => (!value.is_nan()).then(|| {
                let bits = (value as f32).to_bits() as i32;
                (bits ^ (bits >> 31 & i32::MAX)).into()
            }),
            Self::Double => {
                let bits = value.to_bits() as i64;
                Some(bits ^ (bits >> 63 & i64::MAX))
            }
        }
    }

    #[inline]
    pub fn to_float(self, int: i64) -> f64 {
        match self {
            Self::Decimal(0) => int as f64,
            Self::Decimal(digits) => int as f64 / POWERS[usize::from(digits)],
            Self::Single => {
                let int = int as i32;
                let single = f32::from_bits((int ^ (int >> 31 & i32::MAX)) as u32);
                // What widening does to a NaN depends on the processor.
                if single.is_nan() { 0.0 } else { single.into() }
            }
            Self::Double => f64::from_bits((int ^ (int >> 63 & i64::MAX)) as u64),
        }
    }

    /// [`Scale::to_float`] for a column, with the choice of scale outside the loop.
    pub fn append_floats(self, ints: &[i64], out: &mut Vec<f64>) {
        let Self::Decimal(digits) = self else {
            return match self {
                Self::Single => out.extend(ints.iter().map(|&int| Self::Single.to_float(int))),
                _ => out.extend(ints.iter().map(|&int| Self::Double.to_float(int))),
            };
        };
        let power = POWERS[usize::from(digits)];
        accelerated(
            #[inline(always)]
            || {
                let whole = |&int: &i64| corrected(SHIFT, int) - SHIFT;
                if ints.iter().fold(0, |all, int| all | int.wrapping_add(1 << 51)) >> 52 != 0 {
                    out.extend(ints.iter().map(|&int| int as f64 / power));
                } else if digits == 0 {
                    append(out, ints.iter().map(whole));
                } else {
                    append(out, ints.iter().map(move |int| whole(int) / power));
                }
            },
        )
    }

    /// Whether each of these integers is sure to come back from its float.
    pub fn round_trips(self, ints: &[i64]) -> bool {
        let are_small = accelerated(
            #[inline(always)]
            || ints.iter().fold(0, |all, int| all | int.wrapping_add(1 << 49)) >> 50 == 0,
        );
        are_small && matches!(self, Self::Decimal(_))
    }

    /// Adds the integer of each value to `column`, or subtracts it. A value that is off the scale repeats the integer
    /// before it, or counts as 0.
    pub fn add_ints(self, values: &[f64], subtracts: bool, column: &mut [i64]) {
        let sign = -i64::from(subtracts);
        let add = move |sum: &mut i64, int: i64| *sum = sum.wrapping_add((int ^ sign).wrapping_sub(sign));
        if let Self::Decimal(digits) = self {
            let power = POWERS[usize::from(digits)];
            let is_done = accelerated(
                #[inline(always)]
                || {
                    // Far from a tie, and within `2^51`, adding `SHIFT` rounds as `to_int` does.
                    let is_plain =
                        |scaled: f64| (scaled.abs() < SHIFT / 4.0) & ((scaled + SHIFT - SHIFT - scaled).abs() < 0.25);
                    let are_plain = values.iter().fold(-1, |all, value| all & -i64::from(is_plain(value * power))) != 0;
                    if are_plain {
                        for (sum, value) in column.iter_mut().zip(values) {
                            add(sum, correction(value * power + SHIFT, SHIFT));
                        }
                    }
                    are_plain
                },
            );
            if is_done {
                return;
            }
        }
        let mut before = 0;
        for (sum, &value) in column.iter_mut().zip(values) {
            before = self.to_int(value).unwrap_or(before);
            add(sum, before);
        }
    }

    /// Finds the integer and the correction of each value.
    pub fn split(self, values: &[f64], ints: &mut [i64], corrections: &mut [i64]) {
        // A value that is off the scale repeats its neighbour's integer, which disturbs the column least.
        let mut before = values.iter().find_map(|&value| self.to_int(value)).unwrap_or(0);
        let outputs = ints.chunks_mut(BLOCK).zip(corrections.chunks_mut(BLOCK));
        for (values, (ints, corrections)) in values.chunks(BLOCK).zip(outputs) {
            let is_done = match self {
                Self::Decimal(0) => split_small(values, 1.0, ints, corrections),
                Self::Decimal(digits) => split_small(values, POWERS[usize::from(digits)], ints, corrections),
                _ => false,
            };
            if !is_done {
                for ((&value, int), by) in values.iter().zip(&mut *ints).zip(corrections) {
                    before = self.to_int(value).unwrap_or(before);
                    *int = before;
                    *by = correction(value, self.to_float(before));
                }
            }
            before = ints[ints.len() - 1];
        }
    }

    /// The decimal scale and integer that give exactly this value, if it has them.
    pub fn exact_decimal(value: f64) -> Option<(Self, i64)> {
        let scale = Self::Decimal(digits_of(value, 0)?);
        scale.to_int(value).filter(|&int| correction(value, scale.to_float(int)) == 0).map(|int| (scale, int))
    }

    /// The scale that suits a sample of the values.
    pub fn choose(values: &[f64]) -> Self {
        // Sample one value from each part of the page, with the value before it. Zeros and repeats add no information.
        // Parts of odd length cycle through the four fields that a page of buckets interleaves.
        let mut sample = [(0.0, 0.0); SAMPLE];
        let mut len = 0;
        let part = values.len().div_ceil(SAMPLE) | 1;
        for start in (0..values.len()).step_by(part) {
            let picked = sample[len.max(1) - 1].0;
            let is_informative = |&at: &usize| values[at].is_finite() && values[at] != 0.0 && values[at] != picked;
            if let Some(at) = (start..values.len().min(start + part)).find(is_informative) {
                sample[len] = (values[at], values[at.max(1) - 1]);
                len += 1;
            }
        }
        let sample = &sample[..len];
        if let Some(digits) = common_digits(sample, |(value, _), from| digits_of(value, from)) {
            return Self::Decimal(digits);
        }
        if 4 * sample.iter().filter(|&&(value, _)| f64::from(value as f32) == value).count() >= 3 * len {
            return Self::Single;
        }
        // A sum that has run for long has drifted off the decimals, but it still grows by them.
        let steps = sample.iter().filter(|(value, before)| value > before).count();
        let rising = &sample[usize::from(sample[0].0 == sample[0].1)..];
        let digits = if 2 * steps > len { common_digits(rising, digits_of_step) } else { None };
        digits.map_or(Self::Double, Self::Decimal)
    }
}

/// What must be added to the bits of `guess` to get those of `value`.
#[inline]
pub fn correction(value: f64, guess: f64) -> i64 {
    value.to_bits().wrapping_sub(guess.to_bits()) as i64
}

#[inline]
pub fn corrected(guess: f64, correction: i64) -> f64 {
    f64::from_bits(guess.to_bits().wrapping_add(correction as u64))
}

/// [`Scale::split`] in a form that the compiler vectorises. Returns whether the result is valid, which it is if all
/// integers are within `2^51`.
#[inline(always)]
fn split_small(values: &[f64], power: f64, ints: &mut [i64], corrections: &mut [i64]) -> bool {
    let mut exponents = 0;
    for ((&value, int), by) in values.iter().zip(ints).zip(corrections) {
        let shifted = value * power + SHIFT;
        exponents |= shifted.to_bits() ^ SHIFT.to_bits();
        *int = correction(shifted, SHIFT);
        *by = correction(value, (shifted - SHIFT) / power);
    }
    exponents >> 52 == 0
}

/// Rounds without the library call that `f64::round` is on plain x86-64.
#[inline]
fn round(number: f64) -> i64 {
    (number + 0.5f64.next_down().copysign(number)) as i64
}

/// The digits that the sample needs, if most of it is decimal. `digits` searches upward from its second argument.
fn common_digits(sample: &[(f64, f64)], digits: impl Fn((f64, f64), u8) -> Option<u8>) -> Option<u8> {
    let mut most = 0;
    let mut second = 0;
    let mut misfits = 0;
    for &pair in sample {
        match digits(pair, second) {
            Some(needed) => (most, second) = (most.max(needed), most.min(needed)),
            None if 2 * (misfits + 1) > sample.len() => return None,
            None => misfits += 1,
        }
    }
    let is_exception = usize::from(most - second) * sample.len().saturating_sub(1) > DIGITS_PER_EXCEPTION;
    Some(if is_exception { second } else { most })
}

/// The fewest digits, `from` or more, with which the value is a decimal, or within some thousand floats of one.
fn digits_of(value: f64, from: u8) -> Option<u8> {
    let size = value.abs();
    if size < MAX_SCALED && size as i64 as f64 == size {
        return Some(from);
    }
    search(size, from, |power| {
        let scaled = size * power;
        let whole = round(scaled) as f64;
        let off = (scaled - whole).abs();
        off <= scaled * 2e-13 && (off < 0.002 || whole / power == size)
    })
}

/// The same for the step between two values, which carries the rounding of only a few additions.
fn digits_of_step((value, before): (f64, f64), from: u8) -> Option<u8> {
    search(value.abs(), from, |power| {
        let scaled = (value - before) * power;
        let off = (scaled - round(scaled) as f64).abs();
        scaled > 0.5 && off <= (value.abs() * power * 4e-15).min(0.06)
    })
}

fn search(size: f64, from: u8, fits: impl Fn(f64) -> bool) -> Option<u8> {
    let mut usable = POWERS[usize::from(from)..].iter().take_while(|&power| size * power < MAX_DECIMAL_TEST);
    usable.position(|&power| fits(power)).map(|more| from + more as u8)
}
