//! Working out what one whole stripe should hold, from its parity and its owner's checksums.

use poller::Page;
use smallvec::SmallVec;

use crate::parity::{Decoder, parities};

/// What a block's owner says of some contents for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Good,
    Bad,
    /// Nothing needs this block, whatever it holds.
    Unused,
    /// The block may be needed, but its checksum is not at hand.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// No block of it is needed. It may never have been written.
    Unused,
    /// The stripe now holds what belongs there.
    Sound,
    /// Parity disagrees, and a block of unknown checksum may be the cause. It holds a guess.
    Doubtful,
    /// It has more wrong columns than parity can mend. Its data is as read.
    Beyond,
}

/// Corrects `stripe` in place. `missing` lists the columns that could not be read.
pub(crate) fn mend(
    stripe: &mut [Page],
    missing: &[usize],
    judge: impl Fn(usize, &Page) -> Verdict,
) -> Outcome {
    let (row, diagonal) = (stripe.len() - 2, stripe.len() - 1);
    let verdicts: SmallVec<[Verdict; 32]> = (0..row).map(|at| judge(at, &stripe[at])).collect();
    if verdicts.iter().all(|verdict| *verdict == Verdict::Unused) {
        return Outcome::Unused;
    }
    let is = |column: usize, verdict| verdicts.get(column) == Some(&verdict);
    let wrong = (0..stripe.len()).filter(|at| missing.contains(at) || is(*at, Verdict::Bad));
    let wrong: SmallVec<[usize; 4]> = wrong.collect();
    let decoder = Decoder::new(stripe);
    let solve = |a, b| [(a, decoder.solve(a, b)), (b, decoder.solve(b, a))];
    let verdict = |(column, page): &(usize, Page)| (*column < row).then(|| judge(*column, page));
    let passes =
        |pair: &[(usize, Page); 2]| pair.iter().all(|it| verdict(it) != Some(Verdict::Bad));
    // One wrong column leaves a parity over, to confirm that it is the only one.
    let partner = |column| if column == diagonal { row } else { diagonal };
    let alone = |column| {
        Some(solve(column, partner(column))).filter(|[_, (other, page)]| **page == *stripe[*other])
    };
    let unvouched = (0..stripe.len()).rev().filter(|column| !is(*column, Verdict::Good));
    // With nothing to tell who lies, parity is made to fit the data, which keeps good blocks safe.
    let refitted =
        if verdicts.contains(&Verdict::Unknown) { Outcome::Doubtful } else { Outcome::Sound };

    let sound = |pair| (pair, Outcome::Sound);
    let answer = match wrong[..] {
        [] if decoder.is_consistent() => return Outcome::Sound,
        [] => Some(match unvouched.clone().find_map(alone) {
            Some(pair) => sound(pair),
            None => (solve(row, diagonal), refitted),
        }),
        [column] if is(column, Verdict::Bad) || is(column, Verdict::Good) => {
            let others = unvouched.filter(|other| *other != column);
            others.map(|other| solve(column, other)).find(passes).map(sound)
        }
        [column] => Some(match alone(column) {
            Some(pair) => sound(pair),
            None => (solve(column, partner(column)), refitted),
        }),
        [a, b] => Some(solve(a, b)).filter(passes).map(sound),
        _ => None,
    };
    match answer {
        Some((pair, outcome)) => {
            pair.into_iter().for_each(|(column, page)| stripe[column] = page);
            outcome
        }
        None => {
            let fitted = parities(&stripe[..row]);
            stripe[row..].clone_from_slice(&fitted);
            Outcome::Beyond
        }
    }
}
