//! The fields of a protobuf message, and the ways in which decoding fails.

use crate::error::Error;
use crate::model::LabelError;
use crate::model::histogram::HistogramError;
use crate::model::varint::{Malformed, Reader, unzigzag};

/// The most numbers that are read of one repeated field: four times the buckets of a stored histogram, since fine
/// buckets are merged.
const MAX_NUMBERS: usize = 1 << 16;

pub type Result<T = ()> = std::result::Result<T, Fault>;

pub enum Fault {
    /// Costs the request.
    Malformed,
    /// Costs the request.
    TooLarge(Box<Error>),
    /// Costs one point.
    Point(PointError),
}

/// Why a point is rejected.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum PointError {
    #[error("it has no time")]
    NoTime,
    #[error("it has no value")]
    NoValue,
    #[error("its metric's name has no letter or digit")]
    NoName,
    #[error("its aggregation temporality is neither delta nor cumulative")]
    Temporality,
    #[error("it must have one more bucket count than bounds, and the bounds must rise")]
    Bounds,
    #[error("it has over {MAX_NUMBERS} bucket counts or bounds")]
    TooWide,
    #[error("its scale is {0}, and the least is -4")]
    Scale(i32),
    #[error(transparent)]
    Labels(#[from] LabelError),
    #[error(transparent)]
    Histogram(#[from] HistogramError),
}

impl From<Malformed> for Fault {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::TooLarge(error.into())
    }
}

impl From<PointError> for Fault {
    fn from(error: PointError) -> Self {
        Self::Point(error)
    }
}

/// A field's value. Asking for it as another wire type is an error.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Fixed32,
}

/// Calls `visit` with the number and the value of each field, in the order sent, which may be any.
#[inline(always)]
pub fn each_field<'a>(message: &'a [u8], mut visit: impl FnMut(u64, Field<'a>) -> Result) -> Result {
    let mut reader = Reader(message);
    while !reader.is_empty() {
        let tag = reader.varint()?;
        let field = match tag & 7 {
            _ if tag >> 3 == 0 => return Err(Fault::Malformed),
            0 => Field::Varint(reader.varint()?),
            1 => Field::Fixed64(reader.u64()?),
            2 => Field::Bytes(reader.bytes()?),
            5 => reader.u32().map(|_| Field::Fixed32)?,
            _ => return Err(Fault::Malformed),
        };
        visit(tag >> 3, field)?;
    }
    Ok(())
}

/// Calls `visit` with each message in the field of this number.
#[inline]
pub fn each_message<'a>(message: &'a [u8], wanted: u64, mut visit: impl FnMut(&'a [u8]) -> Result) -> Result {
    each_field(message, |number, field| if number == wanted { visit(field.bytes()?) } else { Ok(()) })
}

impl<'a> Field<'a> {
    #[inline]
    pub fn varint(self) -> Result<u64> {
        if let Self::Varint(number) = self { Ok(number) } else { Err(Fault::Malformed) }
    }

    pub fn signed_32(self) -> Result<i32> {
        Ok(unzigzag((self.varint()? as u32).into()) as i32)
    }

    #[inline]
    pub fn fixed(self) -> Result<u64> {
        if let Self::Fixed64(number) = self { Ok(number) } else { Err(Fault::Malformed) }
    }

    #[inline]
    pub fn double(self) -> Result<f64> {
        self.fixed().map(f64::from_bits)
    }

    /// An `sfixed64`, as the nearest float.
    #[inline]
    pub fn whole(self) -> Result<f64> {
        Ok(self.fixed()? as i64 as f64)
    }

    #[inline]
    pub fn bytes(self) -> Result<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(Fault::Malformed) }
    }

    /// Appends one occurrence of a repeated `fixed64` or `double`, packed or not.
    pub fn put_fixed(self, out: &mut Vec<u64>) -> Result {
        self.put_numbers(out, Self::fixed, Reader::u64)
    }

    /// Appends one occurrence of a repeated `uint64`, packed or not.
    pub fn put_varints(self, out: &mut Vec<u64>) -> Result {
        self.put_numbers(out, Self::varint, Reader::varint)
    }

    fn put_numbers(
        self,
        out: &mut Vec<u64>,
        single: impl Fn(Self) -> Result<u64>,
        next: impl Fn(&mut Reader<'a>) -> std::result::Result<u64, Malformed>,
    ) -> Result {
        if let Self::Bytes(packed) = self {
            let mut packed = Reader(packed);
            while !packed.is_empty() && out.len() <= MAX_NUMBERS {
                out.push(next(&mut packed)?);
            }
        } else {
            out.push(single(self)?);
        }
        if out.len() > MAX_NUMBERS { Err(PointError::TooWide.into()) } else { Ok(()) }
    }
}
