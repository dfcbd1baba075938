//! A run of pages.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use crate::Page;

/// Lists of this capacity are used again, so that up to 64 KiB needs no allocation.
const USUAL: usize = 16;
const MOST_SPARES: usize = 2048;

thread_local!(static SPARES: RefCell<Vec<Vec<Page>>> = const { RefCell::new(Vec::new()) });

/// It is not held inline, since a reply is moved a dozen times on its way to the socket.
#[derive(Debug, Default)]
pub struct Pages(Vec<Page>);

impl Pages {
    pub fn from_elem(page: Page, count: usize) -> Pages {
        std::iter::repeat_n(page, count).collect()
    }

    #[inline]
    pub fn push(&mut self, page: Page) {
        self.list().push(page);
    }

    pub fn pop(&mut self) -> Option<Page> {
        self.0.pop()
    }

    pub fn insert(&mut self, at: usize, page: Page) {
        self.list().insert(at, page);
    }

    #[inline]
    fn list(&mut self) -> &mut Vec<Page> {
        if self.0.capacity() == 0 {
            self.0 = SPARES.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(USUAL));
        }
        &mut self.0
    }
}

impl Drop for Pages {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() == USUAL {
            self.0.clear();
            // It fails only while the thread ends.
            let _ = SPARES.try_with(|spares| {
                let spares = &mut *spares.borrow_mut();
                if spares.len() < MOST_SPARES {
                    spares.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}

impl Deref for Pages {
    type Target = [Page];

    fn deref(&self) -> &[Page] {
        &self.0
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [Page] {
        &mut self.0
    }
}

impl Clone for Pages {
    fn clone(&self) -> Pages {
        self.iter().cloned().collect()
    }
}

impl FromIterator<Page> for Pages {
    fn from_iter<I: IntoIterator<Item = Page>>(pages: I) -> Pages {
        let (mut run, pages) = (Pages::default(), pages.into_iter());
        if pages.size_hint().0 > USUAL {
            return Pages(pages.collect());
        }
        run.extend(pages);
        run
    }
}

impl Extend<Page> for Pages {
    fn extend<I: IntoIterator<Item = Page>>(&mut self, pages: I) {
        self.list().extend(pages);
    }
}

impl From<Page> for Pages {
    fn from(page: Page) -> Pages {
        Pages::from_iter([page])
    }
}

/// Gives up the pages, and keeps the list for another use.
pub struct IntoIter(Pages);

impl Iterator for IntoIter {
    type Item = Page;

    fn next(&mut self) -> Option<Page> {
        self.0.pop()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl IntoIterator for Pages {
    type Item = Page;
    type IntoIter = IntoIter;

    fn into_iter(mut self) -> IntoIter {
        self.reverse();
        IntoIter(self)
    }
}
