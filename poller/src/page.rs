//! Aligned, reference-counted 4 KiB buffers.
//!
//! One page travels from drive to cache to socket without a copy. Pages are carved from 2 MiB
//! slabs that are never given back, so resident memory follows the peak number of pages, and every
//! holder of pages has a budget.
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, handle_alloc_error};
use std::cell::RefCell;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU8;

use parking_lot::Mutex;

use crate::Volley;
use crate::lock_free::References;

pub const PAGE_SIZE: usize = 4096;
const SLAB_BYTES: usize = 2 << 20;
const SLAB_PAGES: usize = SLAB_BYTES / PAGE_SIZE;
/// Free pages move between a thread and the shared list this many at a time.
const BATCH: usize = 256;

/// A shared buffer with the semantics of `Arc<[u8; 4096]>`, aligned for `O_DIRECT`.
pub struct Page(NonNull<[u8; PAGE_SIZE]>);

// SAFETY: the bytes change only through `make_mut`, on a sole reference, and the count is atomic.
unsafe impl Send for Page {}
// SAFETY: as above.
unsafe impl Sync for Page {}

/// A page that nothing refers to.
struct Free(NonNull<[u8; PAGE_SIZE]>);
// SAFETY: a `Free` is the only pointer to its page.
unsafe impl Send for Free {}

struct LocalList(Vec<Free>);

impl Drop for LocalList {
    fn drop(&mut self) {
        SHARED.lock().append(&mut self.0);
    }
}

static SHARED: Mutex<Vec<Free>> = Mutex::new(Vec::new());
thread_local!(static LOCAL: RefCell<LocalList> = const { RefCell::new(LocalList(Vec::new())) });

/// What changes when a page is merely read. Cores that read different pages share no line of these.
#[repr(align(64))]
struct Header {
    references: References,
    touches: AtomicU8,
}

/// The pages of a slab that hold its headers. They vary, or the headers of all slabs would compete
/// for the same few sets of the processor's caches.
fn header_pages(address: usize) -> Range<usize> {
    const COUNT: usize = SLAB_PAGES * size_of::<Header>() / PAGE_SIZE;
    let first = address / SLAB_BYTES * COUNT % SLAB_PAGES;
    first..first + COUNT
}

/// Adds free pages to `list`.
#[cold]
fn refill(list: &mut Vec<Free>) {
    let mut shared = SHARED.lock();
    let keep = shared.len().saturating_sub(BATCH);
    list.extend(shared.drain(keep..));
    drop(shared);
    if !list.is_empty() {
        return;
    }
    let layout = Layout::from_size_align(SLAB_BYTES, SLAB_BYTES).expect("a valid layout");
    // SAFETY: the layout is not empty.
    let slab = NonNull::new(unsafe { alloc(layout) });
    let slab = slab.unwrap_or_else(|| handle_alloc_error(layout));
    // SAFETY: the slab is ours, and has this size. A kernel that has no huge page to give, which
    // would save a miss in the TLB for nearly every block, just ignores the advice.
    unsafe {
        libc::madvise(slab.as_ptr().cast(), SLAB_BYTES, libc::MADV_HUGEPAGE);
        slab.write_bytes(0, SLAB_BYTES);
    }
    let headers = header_pages(slab.addr().get());
    let indexes = (0..SLAB_PAGES).rev().filter(|index| !headers.contains(index));
    // SAFETY: every index is inside the slab.
    list.extend(indexes.map(|index| Free(unsafe { slab.cast().add(index) })));
}

impl Page {
    /// A page that still holds what its last user left there. Fill it before anyone reads it.
    #[inline]
    pub fn recycled() -> Page {
        let free = LOCAL.with_borrow_mut(|LocalList(list)| {
            if list.is_empty() {
                refill(list);
            }
            list.pop().expect("the list was refilled")
        });
        let page = Page(free.0);
        page.count().begin();
        page
    }

    /// A page of zeros. All callers on a thread share one until they change it.
    pub fn zeroed() -> Page {
        thread_local!(static ZEROS: Page = Page::from_prefix(&[]));
        ZEROS.try_with(Page::clone).unwrap_or_else(|_| Page::from_prefix(&[]))
    }

    /// A page that starts with `bytes` and ends in zeros.
    pub fn from_prefix(bytes: &[u8]) -> Page {
        let mut page = Page::recycled();
        let (head, tail) = page.make_mut().split_at_mut(bytes.len());
        head.copy_from_slice(bytes);
        tail.fill(0);
        page
    }

    /// The bytes, for changing. They are copied first if the page is shared.
    #[inline]
    pub fn make_mut(&mut self) -> &mut [u8; PAGE_SIZE] {
        if !self.count().is_sole() {
            *self = Page::from_prefix(&self[..]);
        }
        // SAFETY: this is the only reference, and it is borrowed mutably.
        unsafe { self.0.as_mut() }
    }

    /// Makes a clone, and the start of a copy, cheaper a moment from now.
    pub fn aim_at(&self, volley: &mut Volley) {
        self.aim_at_count(volley);
        volley.add(&self[0]);
    }

    /// Makes a clone or a drop cheaper a moment from now.
    pub fn aim_at_count(&self, volley: &mut Volley) {
        volley.add(self.header());
    }

    pub fn is_zero(&self) -> bool {
        **self == [0; PAGE_SIZE]
    }

    /// A number for a cache to count its hits in. It holds anything at first.
    #[inline]
    pub fn touches(&self) -> &AtomicU8 {
        &self.header().touches
    }

    #[inline]
    fn count(&self) -> &References {
        &self.header().references
    }

    #[inline]
    fn header(&self) -> &Header {
        let address = self.0.addr().get();
        let (offset, first) = (address % SLAB_BYTES, header_pages(address).start);
        // SAFETY: slabs are aligned to their size and live for ever, and those pages of each are an
        // array of headers that is never handed out.
        unsafe {
            self.0.byte_sub(offset).add(first).cast::<Header>().add(offset / PAGE_SIZE).as_ref()
        }
    }
}

impl Deref for Page {
    type Target = [u8; PAGE_SIZE];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the page is initialised, and nobody changes it while it is shared or borrowed.
        unsafe { self.0.as_ref() }
    }
}

impl Clone for Page {
    #[inline]
    fn clone(&self) -> Page {
        self.count().gain();
        Page(self.0)
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        if !self.count().lose() {
            return;
        }
        let kept = LOCAL.try_with(|local| {
            let list = &mut local.borrow_mut().0;
            list.push(Free(self.0));
            if list.len() > SLAB_PAGES + BATCH {
                SHARED.lock().extend(list.drain(..BATCH));
            }
        });
        if kept.is_err() {
            SHARED.lock().push(Free(self.0));
        }
    }
}

impl std::fmt::Debug for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Page({:02x?}…)", &self[..8])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changing_a_shared_page_leaves_the_other_holder_alone() {
        let first = Page::from_prefix(b"old");
        let mut second = first.clone();
        second.make_mut()[..3].copy_from_slice(b"new");
        assert_eq!((&first[..4], &second[..4]), (&b"old\0"[..], &b"new\0"[..]));
    }

    #[test]
    fn pages_of_several_slabs_are_aligned_and_distinct() {
        let pages: Vec<Page> = (0..2000u32).map(|n| Page::from_prefix(&n.to_le_bytes())).collect();
        for (n, page) in (0u32..).zip(&pages) {
            assert_eq!(page.as_ptr().addr() % PAGE_SIZE, 0);
            assert_eq!(page[..4], n.to_le_bytes());
        }
        let lines = pages.iter().map(|page| std::ptr::from_ref(page.count()).addr() / 64);
        assert_eq!(std::collections::HashSet::<usize>::from_iter(lines).len(), pages.len());
    }
}
