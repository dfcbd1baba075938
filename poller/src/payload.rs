//! The data of one command: a byte range over a run of pages.

use std::ops::Range;

use crate::{PAGE_SIZE, Page, Pages};

/// Cloning and slicing share the pages.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    pages: Pages,
    start: usize,
    len: usize,
}

impl Payload {
    /// The `len` bytes that begin `start` bytes into the first page.
    pub fn new(pages: Pages, start: usize, len: usize) -> Payload {
        assert!(start < PAGE_SIZE && pages.len() == (start + len).div_ceil(PAGE_SIZE));
        Payload { pages, start, len }
    }

    /// Room for `len` bytes, which hold others' old data until they are filled.
    pub fn recycled(len: usize) -> Payload {
        Payload::new((0..len.div_ceil(PAGE_SIZE)).map(|_| Page::recycled()).collect(), 0, len)
    }

    pub fn zeroed(len: usize) -> Payload {
        Payload::new((0..len.div_ceil(PAGE_SIZE)).map(|_| Page::zeroed()).collect(), 0, len)
    }

    pub fn copy_of(bytes: &[u8]) -> Payload {
        Payload::new(bytes.chunks(PAGE_SIZE).map(Page::from_prefix).collect(), 0, bytes.len())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn slice(&self, range: Range<usize>) -> Payload {
        if range.is_empty() {
            return Payload::default();
        }
        let pages = self.pages[self.pages_of(&range)].iter().cloned().collect();
        Payload::new(pages, (self.start + range.start) % PAGE_SIZE, range.len())
    }

    /// The page that holds exactly the 4 KiB at `offset`, if one does.
    pub fn whole_page(&self, offset: usize) -> Option<&Page> {
        let at = self.start + offset;
        (at.is_multiple_of(PAGE_SIZE) && offset + PAGE_SIZE <= self.len)
            .then(|| &self.pages[at / PAGE_SIZE])
    }

    /// All the bytes, a page at a time.
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks_in(0..self.len)
    }

    pub fn chunks_in(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (pages, start) = (self.pages_of(&range), self.start);
        pages.map(move |index| &self.pages[index][within(index, start, &range)])
    }

    pub fn chunks_mut(&mut self, range: Range<usize>) -> impl Iterator<Item = &mut [u8]> {
        let (pages, start) = (self.pages_of(&range), self.start);
        let indexed = pages.clone().zip(&mut self.pages[pages]);
        indexed.map(move |(index, page)| &mut page.make_mut()[within(index, start, &range)])
    }

    /// Overwrites the bytes at `offset`.
    pub fn write_at(&mut self, offset: usize, mut bytes: &[u8]) {
        for chunk in self.chunks_mut(offset..offset + bytes.len()) {
            let (head, rest) = bytes.split_at(chunk.len());
            chunk.copy_from_slice(head);
            bytes = rest;
        }
    }

    /// Copies out the bytes at `offset`.
    pub fn read_at(&self, offset: usize, mut into: &mut [u8]) {
        for chunk in self.chunks_in(offset..offset + into.len()) {
            let (head, rest) = into.split_at_mut(chunk.len());
            head.copy_from_slice(chunk);
            into = rest;
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        self.read_at(0, &mut bytes);
        bytes
    }

    /// The offset of the first byte at which two payloads of one length differ.
    pub fn first_difference(&self, other: &Payload) -> Option<usize> {
        assert_eq!(self.len, other.len);
        let mut offset = 0;
        for mut mine in self.chunks() {
            for theirs in other.chunks_in(offset..offset + mine.len()) {
                let (head, rest) = mine.split_at(theirs.len());
                if head != theirs {
                    return head.iter().zip(theirs).position(|(a, b)| a != b).map(|at| offset + at);
                }
                (mine, offset) = (rest, offset + theirs.len());
            }
        }
        None
    }

    fn pages_of(&self, range: &Range<usize>) -> Range<usize> {
        assert!(range.start <= range.end && range.end <= self.len);
        if range.is_empty() {
            return 0..0;
        }
        (self.start + range.start) / PAGE_SIZE..(self.start + range.end).div_ceil(PAGE_SIZE)
    }
}

/// The part of page `index` that `range` covers, in a payload that begins at `start`.
fn within(index: usize, start: usize, range: &Range<usize>) -> Range<usize> {
    let base = index * PAGE_SIZE;
    (start + range.start).saturating_sub(base)..(start + range.end - base).min(PAGE_SIZE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_and_differences_ignore_page_edges() {
        let bytes: Vec<u8> = (0..20_000u32).map(|n| (n % 251) as u8).collect();
        let mut slice = Payload::copy_of(&bytes).slice(512..13_000).slice(4000..12_000);
        let expected = Payload::copy_of(&bytes[4512..12_512]);
        assert_eq!(slice.to_vec(), expected.to_vec());
        assert_eq!(slice.first_difference(&expected), None);
        slice.write_at(7777, &[255]);
        assert_eq!(slice.first_difference(&expected), Some(7777));
    }
}
