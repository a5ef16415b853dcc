//! Variable-length integers (LEB128, as in protobuf), and a cursor that reads untrusted bytes without panicking.

/// The bytes do not follow their format. The caller knows where they came from, and adds that to its own error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed bytes")]
pub struct Malformed;

#[inline]
pub fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn put_signed(out: &mut Vec<u8>, number: i64) {
    put(out, zigzag(number));
}

/// Writes the length, then the bytes.
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// How many bytes `put` writes.
#[inline]
pub fn size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Maps 0, -1, 1, -2, ... to 0, 1, 2, 3, ...
#[inline]
pub fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

#[inline]
pub fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

/// A cursor over the bytes that are still to be read.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Malformed)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*head)
    }

    /// Four bytes, little-endian.
    #[inline]
    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    /// Eight bytes, little-endian.
    #[inline]
    pub fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_le_bytes)
    }

    /// A little-endian number of up to eight bytes.
    #[inline]
    pub fn little_endian(&mut self, len: usize) -> Result<u64, Malformed> {
        let word = self.0.first_chunk().copied().map(u64::from_le_bytes);
        match (word, self.take(len)?) {
            _ if len > 8 => Err(Malformed),
            (Some(word), _) => Ok(word & u64::MAX.checked_shr(64 - 8 * len as u32).unwrap_or(0)),
            (None, bytes) => Ok(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))),
        }
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        if let [byte @ ..0x80, rest @ ..] = self.0 {
            self.0 = rest;
            return Ok((*byte).into());
        }
        let (number, len) = long_varint(self.0);
        self.0 = &self.0[len..];
        if len == 0 { Err(Malformed) } else { Ok(number) }
    }

    #[inline(always)]
    pub fn signed(&mut self) -> Result<i64, Malformed> {
        self.varint().map(unzigzag)
    }

    /// A varint that must fit a narrower type.
    #[inline(always)]
    pub fn narrow<T: TryFrom<u64>>(&mut self) -> Result<T, Malformed> {
        T::try_from(self.varint()?).map_err(|_| Malformed)
    }

    /// Reads what `put_bytes` wrote.
    #[inline(always)]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.narrow()?;
        self.take(len)
    }
}

/// The varint that `bytes` start with, and its length. The length is 0 if there is none.
#[inline]
fn long_varint(bytes: &[u8]) -> (u64, usize) {
    let mut number = 0;
    for (at, &byte) in bytes.iter().enumerate().take(10) {
        number |= u64::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            return (number, if at == 9 && byte > 1 { 0 } else { at + 1 });
        }
    }
    (0, 0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn varints_round_trip_and_truncated_ones_are_rejected(number: i64, shift in 0..64u32) {
            let number = number >> shift;
            let mut bytes = Vec::new();
            put_signed(&mut bytes, number);
            prop_assert_eq!(bytes.len(), size(zigzag(number)));
            prop_assert_eq!(Reader(&bytes).signed(), Ok(number));
            prop_assert_eq!(Reader(&bytes[..bytes.len() - 1]).signed(), Err(Malformed));
        }
    }
}
