//! The histogram-based partial sort (*Free blocks* §3.3.2), each FlexVol's AA cache. Logs of
//! frees use it too.
//!
//! One page counts all the AAs in 32 bins of score. The other lists up to 1,000 from the best
//! bins, in no order within a bin. So it picks within 1/32 of the best, in two pages of memory,
//! whatever the size of the volume.

use poller::PAGE_SIZE;

/// VVBNs in an AA, and so the best score.
pub const AA_VVBNS: u32 = 32 << 10;
const BINS: usize = 32;
const LIST: usize = 1000;
/// With fewer good AAs listed than this, it is worth looking for more.
const LOW: u32 = 16;

#[repr(C, align(4096))]
struct Histogram {
    /// AAs in each bin, the best first.
    counts: [u32; BINS],
    /// Where each bin's AAs begin in the list. The last is the list's length.
    starts: [u32; BINS + 1],
}

#[repr(C)]
pub struct Hbps {
    histogram: Histogram,
    list: [u32; LIST],
}

const _: () = assert!(size_of::<Hbps>() == 2 * PAGE_SIZE);

fn bin(score: u32) -> usize {
    ((AA_VVBNS - score) as usize / (AA_VVBNS as usize / BINS)).min(BINS - 1)
}

impl Hbps {
    /// One that knows of no AA. A refill is this, and then [`Hbps::add`] for every AA.
    pub fn new() -> Box<Hbps> {
        Box::new(Hbps {
            histogram: Histogram { counts: [0; BINS], starts: [0; BINS + 1] },
            list: [0; LIST],
        })
    }

    pub fn add(&mut self, area: u32, score: u32) {
        let bin = bin(score);
        self.histogram.counts[bin] += 1;
        let starts = &mut self.histogram.starts;
        if starts[bin + 1] as usize == LIST {
            return;
        }
        // The first AA of each worse bin moves to that bin's end. The very worst may fall off.
        for worse in (bin + 1..BINS).rev() {
            let (start, end) = (starts[worse] as usize, starts[worse + 1] as usize);
            if end < LIST {
                self.list[end] = self.list[start];
                starts[worse + 1] += 1;
            }
        }
        self.list[starts[bin + 1] as usize] = area;
        starts[bin + 1] += 1;
    }

    pub fn update(&mut self, area: u32, old_score: u32, new_score: u32) {
        if bin(old_score) != bin(new_score) {
            self.remove(area, old_score);
            self.add(area, new_score);
        }
    }

    pub fn remove(&mut self, area: u32, score: u32) {
        let bin = bin(score);
        self.histogram.counts[bin] -= 1;
        let starts = &mut self.histogram.starts;
        let mut listed = starts[bin] as usize..starts[bin + 1] as usize;
        let Some(mut gap) = listed.find(|at| self.list[*at] == area) else { return };
        // The last AA of each bin from here on fills the gap before it.
        for end in &mut starts[bin + 1..] {
            *end -= 1;
            self.list[gap] = self.list[*end as usize];
            gap = *end as usize;
        }
    }

    /// How many AAs the best bin has, and how many of those are listed.
    fn best_bin(&self) -> (u32, u32) {
        let Histogram { counts, starts } = &self.histogram;
        let best = counts.iter().position(|count| *count > 0);
        best.map_or((0, 0), |bin| (counts[bin], starts[bin + 1] - starts[bin]))
    }

    /// An AA from the best bin, or `None` if the list needs a refill first.
    pub fn pick(&self) -> Option<u32> {
        (self.best_bin().1 > 0).then_some(self.list[0])
    }

    /// The AAs that it lists, from the best bin down.
    pub fn listed(&self) -> &[u32] {
        &self.list[..self.histogram.starts[BINS] as usize]
    }

    /// Whether [`Hbps::pick`] will soon need a refill.
    pub fn runs_low(&self) -> bool {
        let (count, listed) = self.best_bin();
        listed < count.min(LOW)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn filled(scores: &[u32]) -> Box<Hbps> {
        let mut hbps = Hbps::new();
        (0..).zip(scores).for_each(|(area, score)| hbps.add(area, *score));
        hbps
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_pick_is_within_a_thirty_second_of_the_best(areas in 1usize..3000, floor in 0..AA_VVBNS, seed: u64) {
            let mut dice = fastrand::Rng::with_seed(seed);
            let mut scores: Vec<u32> = (0..areas).map(|_| dice.u32(floor..=AA_VVBNS)).collect();
            let mut hbps = filled(&scores);
            for _ in 0..3000 {
                if hbps.pick().is_none() {
                    prop_assert!(hbps.runs_low());
                    hbps = filled(&scores);
                }
                let picked = hbps.pick().unwrap();
                let best = *scores.iter().max().unwrap();
                prop_assert!(best - scores[picked as usize] <= AA_VVBNS / 32);
                let (area, score) = match dice.u8(..4) {
                    0 => (dice.u32(..areas as u32), dice.u32(..=AA_VVBNS)),
                    _ => (picked, dice.u32(..=scores[picked as usize] / 2)),
                };
                hbps.update(area, std::mem::replace(&mut scores[area as usize], score), score);
            }
        }
    }

    #[test]
    fn a_thousand_picks_need_no_refill() {
        let mut hbps = filled(&[[100; 5000], [AA_VVBNS; 5000]].concat());
        for _ in 0..LIST {
            let area = hbps.pick().unwrap();
            assert!(area >= 5000);
            hbps.update(area, AA_VVBNS, 0);
        }
        assert_eq!(hbps.pick(), None);
    }
}
