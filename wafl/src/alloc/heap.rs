//! The RAID-aware AA cache (*Free blocks* §3.3.1): a max-heap of one group's AAs, by score.

const ABSENT: u32 = u32::MAX;

/// AAs are numbered from zero within the group. Any one's score can be changed in place.
pub struct AreaHeap {
    /// Score and AA.
    nodes: Vec<(u32, u32)>,
    positions: Vec<u32>,
}

impl AreaHeap {
    pub fn new(areas: usize) -> AreaHeap {
        AreaHeap { nodes: Vec::new(), positions: vec![ABSENT; areas] }
    }

    /// Scores and their AAs. The first is the best, and the early ones are among the best.
    pub fn nodes(&self) -> &[(u32, u32)] {
        &self.nodes
    }

    pub fn contains(&self, area: u32) -> bool {
        self.positions[area as usize] != ABSENT
    }

    pub fn set(&mut self, area: u32, score: u32) {
        if !self.contains(area) {
            self.positions[area as usize] = self.nodes.len() as u32;
            self.nodes.push((score, area));
            return self.rebalance(self.nodes.len() - 1);
        }
        let at = self.positions[area as usize] as usize;
        if std::mem::replace(&mut self.nodes[at].0, score) != score {
            self.rebalance(at);
        }
    }

    pub fn remove(&mut self, area: u32) {
        if !self.contains(area) {
            return;
        }
        let at = self.positions[area as usize] as usize;
        self.swap(at, self.nodes.len() - 1);
        self.nodes.pop();
        self.positions[area as usize] = ABSENT;
        if at < self.nodes.len() {
            self.rebalance(at);
        }
    }

    fn rebalance(&mut self, mut at: usize) {
        while at > 0 && self.nodes[at] > self.nodes[(at - 1) / 2] {
            self.swap(at, (at - 1) / 2);
            at = (at - 1) / 2;
        }
        while let Some(child) =
            (2 * at + 1..self.nodes.len()).take(2).max_by_key(|child| self.nodes[*child])
            && self.nodes[child] > self.nodes[at]
        {
            self.swap(at, child);
            at = child;
        }
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.nodes.swap(a, b);
        for at in [a, b] {
            self.positions[self.nodes[at].1 as usize] = at as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn the_top_is_always_the_best_score() {
        let mut dice = fastrand::Rng::with_seed(1);
        let (mut heap, mut model) = (AreaHeap::new(100), BTreeMap::new());
        for _ in 0..20_000 {
            let area = if dice.bool() {
                dice.u32(..100)
            } else {
                heap.nodes().first().copied().map_or(0, |best| best.1)
            };
            if dice.u8(..3) == 0 {
                heap.remove(area);
                model.remove(&area);
            } else {
                let score = dice.u32(..1000);
                heap.set(area, score);
                model.insert(area, score);
            }
            assert_eq!(
                heap.nodes().first().copied(),
                model.iter().map(|(area, score)| (*score, *area)).max()
            );
        }
    }
}
