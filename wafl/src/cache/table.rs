//! A hash table with linear probing, for the page hash and the SLC.
//!
//! The standard one costs two misses of the processor's cache for a lookup, at addresses that it
//! keeps to itself. This one costs one, and can start that early.

use poller::Volley;

use super::PageKey;

/// Two to a cache line, where a value takes 16 bytes.
#[repr(align(32))]
struct Slot<V>(Option<(PageKey, V)>);

/// It is never more than two thirds full.
pub struct Table<V> {
    slots: Vec<Slot<V>>,
    len: usize,
}

impl<V> Table<V> {
    pub fn new() -> Table<V> {
        Table { slots: vec![Slot(None)], len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() { 0 } else { at + 1 }
    }

    /// Where the key is, or else the gap where it would go.
    fn find(&self, key: PageKey) -> usize {
        let mut at = key.place_among(self.slots.len());
        while self.slots[at].0.as_ref().is_some_and(|(other, _)| *other != key) {
            at = self.after(at);
        }
        at
    }

    pub fn aim_at(&self, key: PageKey, volley: &mut Volley) {
        let at = key.place_among(self.slots.len());
        volley.add(&self.slots[at]);
        volley.add(&self.slots[self.after(at)]);
    }

    pub fn keys(&self) -> impl Iterator<Item = PageKey> {
        self.slots.iter().filter_map(|slot| Some(slot.0.as_ref()?.0))
    }

    /// Moves `hand` to the next slot, round and round, and gives what is there.
    pub fn step(&mut self, hand: &mut usize) -> Option<&mut (PageKey, V)> {
        *hand = self.after(*hand);
        self.slots[*hand].0.as_mut()
    }

    pub fn prefetch(&self, key: PageKey) {
        poller::prefetch(&self.slots[key.place_among(self.slots.len())]);
    }

    pub fn get(&self, key: PageKey) -> Option<&V> {
        self.slots[self.find(key)].0.as_ref().map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: PageKey) -> Option<&mut V> {
        let at = self.find(key);
        self.slots[at].0.as_mut().map(|(_, value)| value)
    }

    /// Says whether the key was new. If not, its old value stays.
    pub fn insert(&mut self, key: PageKey, value: V) -> bool {
        if 3 * (self.len + 1) > 2 * self.slots.len() {
            let larger = (0..self.slots.len() * 3 / 2 + 8).map(|_| Slot(None)).collect();
            for (key, value) in
                std::mem::replace(&mut self.slots, larger).into_iter().flat_map(|it| it.0)
            {
                let at = self.find(key);
                self.slots[at].0 = Some((key, value));
            }
        }
        let at = self.find(key);
        let new = self.slots[at].0.is_none();
        self.slots[at].0.get_or_insert((key, value));
        self.len += usize::from(new);
        new
    }

    pub fn remove(&mut self, key: PageKey) -> Option<V> {
        let mut gap = self.find(key);
        let (_, value) = self.slots[gap].0.take()?;
        self.len -= 1;
        // Each later key whose probe passes over the gap moves into it.
        let (mut at, size) = (self.after(gap), self.slots.len());
        while let Some((key, _)) = &self.slots[at].0 {
            let back_to = |from: usize| if from <= at { at - from } else { at + size - from };
            if back_to(key.place_among(size)) >= back_to(gap) {
                self.slots.swap(gap, at);
                gap = at;
            }
            at = self.after(at);
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::cache::Space;

    #[test]
    fn it_agrees_with_the_standard_table() {
        let mut dice = fastrand::Rng::with_seed(1);
        for keys in [3, 12, 50, 2000] {
            let keys =
                Vec::from_iter((0..keys).map(|_| PageKey::new(Space(1), dice.u64(..1 << 40), 1)));
            let (mut table, mut model) = (Table::new(), HashMap::new());
            for value in 0..50_000 {
                let key = *dice.choice(&keys).unwrap();
                match dice.u8(..3) {
                    0 => assert_eq!(
                        table.insert(key, value),
                        *model.entry(key).or_insert(value) == value
                    ),
                    1 => assert_eq!(table.remove(key), model.remove(&key)),
                    _ => assert_eq!(table.get(key), model.get(&key)),
                }
                assert_eq!(table.len(), model.len());
            }
        }
    }
}
