//! Storage for tasks, which is recycled so that spawning allocates nothing in the steady state.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll};

#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "only its size matters")] [u8; 64]);

type Memory = NonNull<[MaybeUninit<Line>]>;

/// Of each size. What a burst leaves beyond that goes back, for tasks of other sizes.
const MOST_SPARES: usize = 1024;

/// Spare memory, by its length in lines.
#[derive(Default)]
pub struct Spare(Vec<Vec<Box<[MaybeUninit<Line>]>>>);

/// A pinned future in memory that outlives it.
pub struct Task {
    future: NonNull<dyn Future<Output = ()>>,
    memory: Memory,
}

/// Memory that no task is using.
pub struct Room(Box<[MaybeUninit<Line>]>);

impl Spare {
    pub fn take(&mut self, bytes: usize) -> Room {
        let lines = bytes.div_ceil(size_of::<Line>());
        let spare = self.0.get_mut(lines).and_then(Vec::pop);
        Room(spare.unwrap_or_else(|| Box::new_uninit_slice(lines)))
    }

    pub fn keep(&mut self, Room(memory): Room) {
        if self.0.len() <= memory.len() {
            self.0.resize_with(memory.len() + 1, Vec::new);
        }
        let spares = &mut self.0[memory.len()];
        if spares.len() < MOST_SPARES {
            spares.push(memory);
        }
    }
}

impl Task {
    #[inline(always)]
    pub fn new<F: Future<Output = ()> + 'static>(Room(memory): Room, future: F) -> Task {
        const { assert!(align_of::<F>() <= align_of::<Line>()) };
        assert!(size_of::<F>() <= size_of_val(&*memory));
        let memory = NonNull::from(Box::leak(memory));
        let place = memory.cast::<F>();
        // SAFETY: the memory is ours alone, and large and aligned enough for an `F`.
        unsafe { place.write(future) };
        Task { future: place, memory }
    }

    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        // SAFETY: the future is alive, and stays in its memory until it is dropped.
        unsafe { Pin::new_unchecked(self.future.as_mut()) }.poll(context)
    }

    /// Drops the future, which may itself spawn, and so must not happen inside [`Spare::keep`].
    pub fn end(self) -> Room {
        // SAFETY: `ManuallyDrop` keeps `drop` from releasing it again.
        unsafe { std::mem::ManuallyDrop::new(self).release() }
    }

    /// # Safety
    /// Call it once, and do not use the task afterwards.
    unsafe fn release(&mut self) -> Room {
        // SAFETY: the future is alive until here, and the memory came from `Box::leak`.
        unsafe {
            self.future.drop_in_place();
            Room(Box::from_raw(self.memory.as_ptr()))
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        // SAFETY: this is the task's last use.
        drop(unsafe { self.release() });
    }
}
