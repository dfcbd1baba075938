//! Row-diagonal parity (Corbett et al., FAST 2004) with the prime 257.
//!
//! A block is 256 rows of 16 bytes. Of the code's 257 positions, row parity takes position 0 and
//! data column `c` takes `4 * (c + 1)`; the others hold zeros. Row `r` at position `i` lies on
//! diagonal `(r + i) % 257`.
//!
//! Decoding works on syndromes, so a missing block is just a wrong one, and after one pass over
//! the stripe each guess at which two columns are wrong costs only one block's work.

mod kernel;

pub use kernel::Kernel;
use poller::{PAGE_SIZE, Page, Pages};
use smallvec::SmallVec;

pub type Block = [u8; PAGE_SIZE];

const PRIME: usize = 257;
const ROWS: usize = PRIME - 1;
const ROW: usize = PAGE_SIZE / ROWS;
const COLUMN_SHIFT: usize = 4;
const MAX_WIDTH: usize = 26;

/// The row and diagonal parity of up to 26 data blocks.
pub fn encode(data: &[&Page]) -> [Page; 2] {
    parities(data.iter().copied())
}

/// Fills the gaps in a stripe of data, row parity and diagonal parity. With more than two gaps, it
/// changes nothing.
pub fn decode(stripe: &mut [Option<Page>]) {
    let last = stripe.len() - 1;
    let gaps: SmallVec<[usize; 2]> = (0..=last).filter(|at| stripe[*at].is_none()).collect();
    let (a, b) = match gaps[..] {
        [a] => (a, if a == last { last - 1 } else { last }),
        [a, b] => (a, b),
        _ => return,
    };
    let pages: Pages = stripe.iter().map(|it| it.clone().unwrap_or_else(Page::zeroed)).collect();
    // A gap held zeros, so its error is its contents.
    for (gap, error) in [a, b].into_iter().zip(Decoder::new(&pages).errors(a, b)) {
        stripe[gap].get_or_insert(error);
    }
}

pub(crate) fn parities<'a>(data: impl IntoIterator<Item = &'a Page>) -> [Page; 2] {
    let data: SmallVec<[&Block; 32]> = data.into_iter().map(|page| &**page).collect();
    let (mut row, mut diagonal) = (Page::recycled(), Page::recycled());
    Kernel::best().encode(&data, row.make_mut(), diagonal.make_mut());
    [row, diagonal]
}

/// Works out what a stripe should hold.
pub(crate) struct Decoder<'a> {
    stripe: &'a [Page],
    /// The sum of the errors along each row.
    rows: Page,
    /// The sum of the errors along each stored diagonal, those of diagonal parity included.
    diagonals: Page,
}

impl<'a> Decoder<'a> {
    /// `stripe` is the data, row parity and diagonal parity. A missing block may hold anything.
    pub fn new(stripe: &'a [Page]) -> Decoder<'a> {
        let [data @ .., row, diagonal] = stripe else { panic!("a stripe has two parities") };
        let [mut rows, mut diagonals] = parities(data);
        Kernel::best().subtract([row, diagonal], rows.make_mut(), diagonals.make_mut());
        Decoder { stripe, rows, diagonals }
    }

    pub fn is_consistent(&self) -> bool {
        self.rows.is_zero() && self.diagonals.is_zero()
    }

    /// The right contents of `column`, provided that no column but it and `other` is wrong.
    pub fn solve(&self, column: usize, other: usize) -> Page {
        let [mut page, _] = self.errors(column, other);
        xor(page.make_mut(), &self.stripe[column][..]);
        page
    }

    /// The errors of two columns, provided that the others have none.
    fn errors(&self, a: usize, b: usize) -> [Page; 2] {
        assert!(a != b && a.max(b) < self.stripe.len());
        match (self.position(a), self.position(b)) {
            (Some(a), Some(b)) => self.walk(a, b),
            (Some(a), None) => [self.rows.clone(), self.diagonals_without(a)],
            (None, _) => {
                let [second, first] = self.errors(b, a);
                [first, second]
            }
        }
    }

    /// Diagonal parity lies on no diagonal but its own, and has no position.
    fn position(&self, column: usize) -> Option<usize> {
        match self.stripe.len() - column {
            1 => None,
            2 => Some(0),
            _ => Some(COLUMN_SHIFT * (column + 1)),
        }
    }

    /// The diagonals' errors that remain if all the rows' errors are put down to `position`.
    fn diagonals_without(&self, position: usize) -> Page {
        let mut page = Page::from_prefix(&self.diagonals[..]);
        let (before, after) = page.make_mut().split_at_mut(position * ROW);
        let (straight, rest) = self.rows.split_at(after.len());
        xor(after, straight);
        // The next row lies on the diagonal that is not stored, and the others wrap round.
        let wrapped = rest.get(ROW..).unwrap_or_default();
        xor(&mut before[..wrapped.len()], wrapped);
        page
    }

    /// The errors at two positions. A diagonal with one of its errors known gives the other, whose
    /// row then gives one on the next diagonal. The chain starts at the imaginary row 256, which
    /// has none. The unstored diagonal cuts it, so it is followed in both directions.
    fn walk(&self, a: usize, b: usize) -> [Page; 2] {
        let mut errors = [Page::recycled(), Page::recycled()];
        let [first, second] = errors.each_mut().map(Page::make_mut);
        self.follow((a, first), (b, second));
        self.follow((b, second), (a, first));
        errors
    }

    fn follow(&self, (from, unknown): (usize, &mut Block), (to, known): (usize, &mut Block)) {
        let [rows, diagonals] = [&self.rows, &self.diagonals].map(|it| it.as_chunks::<ROW>().0);
        let [unknown, known] = [unknown, known].map(|it| it.as_chunks_mut::<ROW>().0);
        let back = (PRIME + from - to) % PRIME;
        let step = |at: usize| at.checked_sub(back).unwrap_or(at.wrapping_add(PRIME - back));
        let (mut row, mut diagonal, mut error) = (ROWS, (ROWS + to) % PRIME, [0; ROW]);
        while let Some(sum) = diagonals.get(diagonal) {
            (row, diagonal) = (step(row), step(diagonal));
            xor(&mut error, sum);
            unknown[row] = error;
            xor(&mut error, &rows[row]);
            known[row] = error;
        }
    }
}

#[inline(always)]
fn xor(into: &mut [u8], from: &[u8]) {
    assert_eq!(into.len(), from.len());
    for (into, from) in into.iter_mut().zip(from) {
        *into ^= from;
    }
}
