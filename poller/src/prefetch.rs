//! Hints that bring memory into the processor's caches. None can change a result.
#![allow(unsafe_code)]

/// Starts to bring `target` into the processor's cache.
#[inline(always)]
pub fn prefetch<T>(target: &T) {
    hint(std::ptr::from_ref(target).addr());
}

#[inline(always)]
fn hint(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch of any address is harmless.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Prefetches that start together, when it is full or is fired.
///
/// One that misses the TLB holds up the instructions behind it, so only those that follow each other
/// closely overlap.
pub struct Volley {
    addresses: [usize; 64],
    len: usize,
}

impl Default for Volley {
    fn default() -> Volley {
        Volley { addresses: [0; 64], len: 0 }
    }
}

impl Volley {
    #[inline]
    pub fn add<T>(&mut self, target: &T) {
        if self.len == self.addresses.len() {
            self.fire();
        }
        self.addresses[self.len] = std::ptr::from_ref(target).addr();
        self.len += 1;
    }

    pub fn fire(&mut self) {
        self.addresses[..std::mem::take(&mut self.len)].iter().copied().for_each(hint);
    }
}
