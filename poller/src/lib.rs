//! Polled cores, and the only door to the operating system for I/O, time and randomness.
//!
//! Everything above this crate is `async` code that runs on a [`Core`]. A core reaches the outside
//! through a [`Driver`]: io_uring in the server, a model in the simulator. The free functions
//! ([`spawn`], [`now`], [`sleep`], [`random`] and so on) act on the calling task's core, and panic
//! on any other thread.

mod drive;
pub mod driver;
mod executor;
mod lock_free;
mod mailbox;
pub mod net;
mod operations;
mod page;
mod pages;
mod payload;
mod per_core;
mod prefetch;
mod read_mostly;
mod runtime;
mod signal;
mod task;
mod time;
pub mod timers;
mod uring;

pub use drive::{Drive, DriveError, DriveRead, DriveWrite};
pub use driver::Driver;
pub use executor::{
    Core, Load, core_index, current, load, others_are_ready, random, spawn, step_aside,
};
pub use mailbox::CoreHandle;
pub use page::{PAGE_SIZE, Page};
pub use pages::Pages;
pub use payload::Payload;
pub use per_core::PerCore;
pub use prefetch::{Volley, prefetch};
pub use read_mostly::{ReadMostly, Reading};
pub use runtime::{Runtime, StartError, allowed_cpus, block_on};
pub use signal::Signal;
pub use time::{Slice, now, sleep, sleep_until, timeout, wall_clock, yield_now};
