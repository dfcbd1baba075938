//! Start/stop timers (*Read paths* §2.5): where each request's time goes.
//!
//! A [`Trace`] travels with a request and is always in exactly one [`Stage`], so the stages add up
//! to the request's latency. Every request is counted. Under load only a random sample is timed.

mod recorder;
mod trace;

pub(crate) use recorder::Recorder;
pub use recorder::{Histogram, Report, Series, report};
pub use trace::{Kind, Outcome, Path, Reason, Stage, Trace};
