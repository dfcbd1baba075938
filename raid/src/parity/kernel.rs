//! The inner loops, for each kind of processor.
//!
//! Neighbouring columns are four rows apart on the diagonals, which is one line of 64 bytes. So the
//! diagonal sums need no shuffles or unaligned loads: by Horner's rule, they move up one register
//! for each column. Every byte of data is loaded once.
#![allow(unsafe_code)]

use super::{Block, COLUMN_SHIFT, MAX_WIDTH, ROW, xor};
use poller::PAGE_SIZE;

const LINE: usize = COLUMN_SHIFT * ROW;
const LINES: usize = PAGE_SIZE / LINE;

/// An implementation that this processor can run. All give the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Kernel {
    /// Fastest first. The last is portable.
    pub fn available() -> impl Iterator<Item = Kernel> {
        let kinds = [
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx512f").then_some(Kind::Avx512),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Kind::Avx2),
            Some(Kind::Portable),
        ];
        kinds.into_iter().flatten().map(Kernel)
    }

    pub fn best() -> Kernel {
        Kernel::available().next().expect("the portable kernel runs anywhere")
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Kind::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Kind::Avx512 => "avx512",
        }
    }

    /// Computes both parities of up to 26 data blocks.
    pub fn encode(self, data: &[&Block], row: &mut Block, diagonal: &mut Block) {
        assert!(data.len() <= MAX_WIDTH);
        match self.0 {
            Kind::Portable => encode::<[u8; LINE], 1>(data, row, diagonal),
            // SAFETY: a `Kernel` comes only from `available`, which saw the feature.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => unsafe { x86::avx2(data, row, diagonal) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx512 => unsafe { x86::avx512(data, row, diagonal) },
        }
    }

    /// Turns the parities that were just computed into syndromes, given those that are `stored`.
    pub(super) fn subtract(self, stored: [&Block; 2], rows: &mut Block, diagonals: &mut Block) {
        #[cfg(target_arch = "x86_64")]
        if self.0 != Kind::Portable {
            // SAFETY: as above, and every processor with AVX-512 has AVX2.
            return unsafe { x86::subtract_avx2(stored, rows, diagonals) };
        }
        subtract(stored, rows, diagonals);
    }
}

/// 64 bytes in registers.
trait Line: Copy {
    fn load(bytes: &[u8; LINE]) -> Self;
    fn bytes(self) -> [u8; LINE];
    fn xor(self, other: Self) -> Self;
}

impl Line for [u8; LINE] {
    #[inline(always)]
    fn load(bytes: &[u8; LINE]) -> Self {
        *bytes
    }

    #[inline(always)]
    fn bytes(self) -> [u8; LINE] {
        self
    }

    #[inline(always)]
    fn xor(mut self, other: Self) -> Self {
        xor(&mut self, &other);
        self
    }
}

/// Works through the stripe `N` lines at a time.
#[inline(always)]
fn encode<L: Line, const N: usize>(data: &[&Block], row: &mut Block, diagonal: &mut Block) {
    let zero = L::load(&[0; LINE]);
    // The line that each column's move pushed out of the last step, and into the next.
    let mut carries = [zero; MAX_WIDTH];
    for step in 0..LINES / N {
        let at = step * N;
        let (mut rows, mut diagonals) = ([zero; N], [zero; N]);
        for (block, carried) in data.iter().zip(&mut carries).rev() {
            let lines = &block.as_chunks().0[at..at + N];
            let mut carry = *carried;
            for n in 0..N {
                let line = L::load(&lines[n]);
                rows[n] = rows[n].xor(line);
                (diagonals[n], carry) = (carry, diagonals[n].xor(line));
            }
            *carried = carry;
        }
        for n in 0..N {
            row.as_chunks_mut().0[at + n] = rows[n].bytes();
            diagonal.as_chunks_mut().0[at + n] = diagonals[n].xor(rows[n]).bytes();
        }
    }
    // The last carries are diagonal 256, which is not stored, and those that wrap round after it.
    let Some((first, rest)) = carries[..data.len()].split_first() else { return };
    let (head, tail) = diagonal.split_at_mut(LINE - ROW);
    xor(head, &first.bytes()[ROW..]);
    for (line, carry) in tail.as_chunks_mut().0.iter_mut().zip(rest) {
        *line = L::load(line).xor(*carry).bytes();
    }
}

#[inline(always)]
fn subtract([row, diagonal]: [&Block; 2], rows: &mut Block, diagonals: &mut Block) {
    for ((along, across), (row, diagonal)) in
        rows.iter_mut().zip(diagonals).zip(row.iter().zip(diagonal))
    {
        *along ^= row;
        // The encoder put its own row parity on the diagonals, not the stripe's.
        *across ^= diagonal ^ *along;
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{__m256i, __m512i, _mm256_xor_si256, _mm512_xor_si512};
    use std::mem::transmute;

    use super::{Block, LINE, Line, encode, subtract};

    #[target_feature(enable = "avx2")]
    pub fn subtract_avx2(stored: [&Block; 2], rows: &mut Block, diagonals: &mut Block) {
        subtract(stored, rows, diagonals);
    }

    #[target_feature(enable = "avx2")]
    pub fn avx2(data: &[&Block], row: &mut Block, diagonal: &mut Block) {
        encode::<[__m256i; 2], 2>(data, row, diagonal);
    }

    #[target_feature(enable = "avx512f")]
    pub fn avx512(data: &[&Block], row: &mut Block, diagonal: &mut Block) {
        encode::<__m512i, 4>(data, row, diagonal);
    }

    impl Line for [__m256i; 2] {
        #[inline(always)]
        fn load(bytes: &[u8; LINE]) -> Self {
            // SAFETY: both types are 64 bytes of any value.
            unsafe { transmute(*bytes) }
        }

        #[inline(always)]
        fn bytes(self) -> [u8; LINE] {
            // SAFETY: as above.
            unsafe { transmute(self) }
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: only `avx2` uses this type.
            unsafe { [_mm256_xor_si256(self[0], other[0]), _mm256_xor_si256(self[1], other[1])] }
        }
    }

    impl Line for __m512i {
        #[inline(always)]
        fn load(bytes: &[u8; LINE]) -> Self {
            // SAFETY: both types are 64 bytes of any value.
            unsafe { transmute(*bytes) }
        }

        #[inline(always)]
        fn bytes(self) -> [u8; LINE] {
            // SAFETY: as above.
            unsafe { transmute(self) }
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: only `avx512` uses this type.
            unsafe { _mm512_xor_si512(self, other) }
        }
    }
}
